"""A node that waits for a signal or a time."""

import json

from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.tool_calls.approval import brief
from awp_celery.store.log import signal_wakeup
from awp_celery.store.wakeups import Wait, milliseconds


def wait_node(attempt: Attempt) -> Outcome:
    node, given = attempt.node, attempt.spec.input
    timeout_ms = milliseconds(node.timeout)
    if name := given.get("signal", node.signal):
        asked = {"question": given["question"]} if "question" in given else {}
        message = f"It waits for the signal {name}." + (
            f" It asks: {brief(given['question'])}" if asked else ""
        )
        details = json.dumps({"signal": name, **asked})
        woken = attempt.wait_for(
            Wait(Reason.SIGNAL, message, signal_wakeup(name), timeout_ms, suspends=True, details=details)
        )
        if "payload" not in woken:
            raise failure(Reason.TIMEOUT, f"The signal {name} did not come within {node.timeout:g} s.")
        payload = woken["payload"]
        return Outcome(
            "complete",
            output=payload if isinstance(payload, dict) else {} if payload is None else {"value": payload},
        )
    until_ms = milliseconds(node.until.timestamp()) if node.until else None
    message = (
        f"It waits until {node.until.isoformat()}." if node.until else f"It waits for {node.duration:g} s."
    )
    wanted = Wait(
        Reason.TIMER, message, None, milliseconds(node.duration), until_ms, timeout_ms, suspends=True
    )
    if attempt.wait_for(wanted).get("gave_up"):
        raise failure(Reason.TIMEOUT, f"Its timeout of {node.timeout:g} s came first.")
    return Outcome("complete", output={})
