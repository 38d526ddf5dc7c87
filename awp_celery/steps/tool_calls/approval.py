"""Holds a tool call until a person has approved it."""

import json
from typing import Any

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.approval import approves, signal_of_call
from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import as_text
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.tool_calls.unmatched import approval_meant_for
from awp_celery.store.log import signal_wakeup
from awp_celery.store.wakeups import Wait, milliseconds
from awp_celery.tools.access import matches
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Scope

_SHOWN_CHARS = 400
_NO_APPROVAL_INSIDE = (
    "needs a person's approval, and this block cannot wait for it, since it is not safe to run twice. "
    "Call the tool directly."
)


def require_approval(
    attempt: Attempt, scope: Scope, call_id: str, tool: str, arguments: Json, *, may_wait: bool
) -> None:
    """Return if the call needs no approval or has got it, and raise ToolError if it may not be made.

    The step is parked until a person has decided. `may_wait` is False inside a code block that could not be run
    again after that.
    """
    patterns = [*attempt.run.approval_tools, *attempt.workflow.manifest.security.approval.tools]
    explanation = ""
    if not matches(tool, patterns):
        misspelt = _misspelt_approval(attempt, scope, call_id, tool, patterns)
        if not misspelt:
            return
        explanation = f" The approval `{misspelt}` matches no tool, and nearly names this one."
    if not may_wait:
        raise ToolError(409, f"{tool} {_NO_APPROVAL_INSIDE}")
    await_approval(attempt, call_id, tool, arguments, explanation)


def await_approval(attempt: Attempt, call_id: str, tool: str, arguments: Json, explanation: str = "") -> None:
    """Park the step until a person has decided on the call, and raise ToolError unless they have approved it."""
    signal = signal_of_call(attempt.lease.run, call_id)
    shown = attempt.secrets.redact(arguments)
    timeout = _timeout_seconds(attempt.workflow)
    wait = Wait(
        Reason.APPROVAL,
        f"It waits for the signal {signal}, to call {tool} with {brief(shown)}.{explanation}",
        signal_wakeup(signal),
        milliseconds(timeout),
        suspends=True,
        details=json.dumps({"signal": signal, "tool": tool, "arguments": shown}),
        tool=tool,
    )
    woken = attempt.wait_for(wait)
    if "payload" not in woken:
        raise ToolError(408, f"Nobody approved this call within {timeout:g} s, so it was not made.")
    if not approves(woken["payload"]):
        raise _rejection(woken["payload"])


def brief(value: Any) -> str:
    """The value as text that is short enough for the message of a waiting step."""
    text = as_text(value)
    if len(text) <= _SHOWN_CHARS:
        return text
    return f"{text[:_SHOWN_CHARS]}... (`status --json` has all of it)"


def _timeout_seconds(workflow: Workflow) -> float | None:
    """How long a person has to decide. A subworkflow that does not say has the outermost workflow's timeout."""
    outermost = workflow.outermost or workflow
    return workflow.manifest.security.approval.timeout or outermost.manifest.security.approval.timeout


def _rejection(answer: Any) -> ToolError:
    message = "This call was not approved."
    if isinstance(answer, dict) and answer.get("reason"):
        message += f" The reason given: {answer['reason']}"
    return ToolError(403, message)


def _misspelt_approval(
    attempt: Attempt, scope: Scope, call_id: str, tool: str, patterns: list[str]
) -> str | None:
    """The approval that matches no tool and nearly names this one, if there is any.

    It is journalled. So once it was asked for, an approval stays needed, even if the step wakes on a worker where
    the pattern matches another tool.
    """
    record_id = f"{call_id}|nearly_named"
    record = attempt.journal.records.get(record_id)
    if record is None:
        pattern = approval_meant_for(scope, tool, patterns)
        if not pattern:
            return None
        record = attempt.record(record_id, {"pattern": pattern})
    return str(record["pattern"])
