"""`driver.report` and `driver.ask`: what a spawned agent can say to the one that spawned it."""

from awp_celery.json_object import Json
from awp_celery.steps.context import StepContext
from awp_celery.store.teams import steering_wakeup
from awp_celery.store.wakeups import Wait, milliseconds
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call


def report(context: StepContext, call: Call, arguments: Json, kind: str = "finding") -> Json:
    event = {"kind": kind, "handle": context.lease.run, "text": call.scope.secrets.redact(arguments["text"])}
    context.store.teams.tell_parent(
        context.lease, call.id, context.labelled(event), urgent=kind == "question"
    )
    return {}


def ask_driver(context: StepContext, call: Call, arguments: Json) -> Json:
    report(context, call, arguments, "question")
    wakeup, timeout_ms = steering_wakeup(context.lease.run), milliseconds(arguments["timeout"])
    woken = call.scope.wait(
        call.id, Wait("question", "It waits for its driver's answer.", wakeup, timeout_ms)
    )
    if "payload" not in woken:
        raise ToolError(408, "Your driver did not answer. Go on without it.")
    return {"answer": woken["payload"]["instruction"]}
