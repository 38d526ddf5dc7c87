"""`driver.report` and `driver.ask`: what a spawned agent can say to the one that spawned it."""

from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.store.teams import steering_wakeup
from awp_celery.store.wakeups import Wait, milliseconds
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call


def report(attempt: Attempt, call: Call, arguments: Json, kind: str = "finding") -> Json:
    event = {"kind": kind, "handle": attempt.lease.run, "text": call.scope.secrets.redact(arguments["text"])}
    attempt.store.tell_parent(call.id, attempt.labelled(event), urgent=kind == "question")
    return {}


def ask_driver(attempt: Attempt, call: Call, arguments: Json) -> Json:
    report(attempt, call, arguments, "question")
    wakeup, timeout_ms = steering_wakeup(attempt.lease.run), milliseconds(arguments["timeout"])
    woken = call.scope.wait(
        call.id, Wait(Reason.QUESTION, "It waits for its driver's answer.", wakeup, timeout_ms)
    )
    if "payload" not in woken:
        raise ToolError(408, "Your driver did not answer. Go on without it.")
    return {"answer": woken["payload"]["instruction"]}
