"""A node that waits for a signal or a time."""

import json

from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.graph_inputs import WaitInput
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.tool_calls.approval import brief
from awp_celery.store.log import signal_wakeup
from awp_celery.store.wakeups import Wait, milliseconds


def wait_node(attempt: Attempt) -> Outcome:
    given = kinds.WAIT.input_of(attempt.spec)
    if signal := given.get("signal", attempt.node.signal):
        return _wait_for_signal(attempt, signal, given)
    return _wait_for_time(attempt)


def _wait_for_signal(attempt: Attempt, signal: str, given: WaitInput) -> Outcome:
    """The signal's payload becomes the node's result."""
    timeout = attempt.node.timeout
    message = f"It waits for the signal {signal}."
    details = {"signal": signal}
    if "question" in given:
        message += f" It asks: {brief(given['question'])}"
        details["question"] = given["question"]
    wait = Wait(
        Reason.SIGNAL,
        message,
        signal_wakeup(signal),
        milliseconds(timeout),
        suspends=True,
        details=json.dumps(details),
    )
    woken = attempt.wait_for(wait)
    if "payload" not in woken:
        raise failure(Reason.TIMEOUT, f"The signal {signal} did not come within {timeout:g} s.")

    payload = woken["payload"]
    if payload is None:
        return Outcome("complete", output={})
    if isinstance(payload, dict):
        return Outcome("complete", output=payload)
    return Outcome("complete", output={"value": payload})


def _wait_for_time(attempt: Attempt) -> Outcome:
    node = attempt.node
    if node.until:
        message = f"It waits until {node.until.isoformat()}."
        until_ms = milliseconds(node.until.timestamp())
    else:
        message = f"It waits for {node.duration:g} s."
        until_ms = None
    wait = Wait(
        Reason.TIMER,
        message,
        timeout_ms=milliseconds(node.duration),
        until_ms=until_ms,
        give_up_ms=milliseconds(node.timeout),
        suspends=True,
    )
    if attempt.wait_for(wait).get("gave_up"):
        raise failure(Reason.TIMEOUT, f"Its timeout of {node.timeout:g} s came first.")
    return Outcome("complete", output={})
