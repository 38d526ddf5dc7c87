"""The tools `driver.report` and `driver.ask`, with which a spawned agent speaks to the one that spawned it."""

from typing import Literal, TypedDict

from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.store.teams import steering_wakeup
from awp_celery.store.wakeups import Wait, milliseconds
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call


class Told(TypedDict):
    """A finding or a question, as the driver's `team.await_event` gives it."""

    kind: Literal["finding", "question"]
    # The spawned agent's run.
    handle: str
    text: str


def report(attempt: Attempt, call: Call, arguments: Json) -> Json:
    _tell_driver(attempt, call, "finding", arguments["text"])
    return {}


def ask_driver(attempt: Attempt, call: Call, arguments: Json) -> Json:
    """Send the driver a question, and wait. The driver's next `team.steer` is taken as the answer."""
    _tell_driver(attempt, call, "question", arguments["text"])
    wait = Wait(
        Reason.QUESTION,
        "It waits for its driver's answer.",
        steering_wakeup(attempt.lease.run),
        milliseconds(arguments["timeout"]),
    )
    woken = call.scope.wait(call.id, wait)
    if "payload" not in woken:
        raise ToolError(408, "Your driver did not answer. Go on without it.")
    return {"answer": woken["payload"]["instruction"]}


def _tell_driver(attempt: Attempt, call: Call, kind: Literal["finding", "question"], text: str) -> None:
    told = Told(kind=kind, handle=attempt.lease.run, text=call.scope.secrets.redact(text))
    attempt.store.tell_parent(call.id, attempt.labelled(told), urgent=kind == "question")
