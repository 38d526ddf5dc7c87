"""Holds a tool call until a person has approved it."""

import hashlib
import json
from typing import Any

from awp_celery.engine.approval import APPROVAL_PREFIX, approves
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

_NO_APPROVAL_INSIDE = (
    "needs a person's approval, and this block cannot wait for it, since it is not safe to run twice. "
    "Call the tool directly."
)


def require_approval(
    attempt: Attempt, scope: Scope, call_id: str, tool: str, arguments: Json, *, may_wait: bool
) -> None:
    """Returns once the call may be made. Raises ToolError if it may not.

    `may_wait` is False inside a code block that could not be run again after the wait.
    """
    patterns = [*attempt.run.approval_tools, *attempt.workflow.manifest.security.approval.tools]
    because = ""
    if not matches(tool, patterns):
        if not (misspelt := _misspelt_approval(attempt, scope, call_id, tool, patterns)):
            return
        because = f" The approval `{misspelt}` matches no tool, and nearly names this one."
    if not may_wait:
        raise ToolError(409, f"{tool} {_NO_APPROVAL_INSIDE}")
    name = f"{APPROVAL_PREFIX}{hashlib.sha256(f'{attempt.lease.run}|{call_id}'.encode()).hexdigest()[:10]}"
    shown = attempt.secrets.redact(arguments)
    message = f"It waits for the signal {name}, to call {tool} with {brief(shown)}.{because}"
    details = json.dumps({"signal": name, "tool": tool, "arguments": shown})
    outermost = attempt.workflow.outermost or attempt.workflow
    timeout = (
        attempt.workflow.manifest.security.approval.timeout or outermost.manifest.security.approval.timeout
    )
    woken = attempt.wait_for(
        Wait(
            Reason.APPROVAL,
            message,
            signal_wakeup(name),
            milliseconds(timeout),
            suspends=True,
            details=details,
        )
    )
    if "payload" not in woken:
        raise ToolError(408, f"Nobody approved this call within {timeout:g} s, so it was not made.")
    answer = woken["payload"]
    if not approves(answer):
        why = answer.get("reason") if isinstance(answer, dict) else None
        raise ToolError(403, "This call was not approved." + (f" The reason given: {why}" if why else ""))


def _misspelt_approval(
    attempt: Attempt, scope: Scope, call_id: str, tool: str, patterns: list[str]
) -> str | None:
    """Once asked for, an approval stays needed, even if the step wakes on a worker where the pattern matches."""
    record_id = f"{call_id}|nearly_named"
    record = attempt.journal.records.get(record_id)
    if record is None and (pattern := approval_meant_for(scope, tool, patterns)):
        record = attempt.record(record_id, {"pattern": pattern})
    return str(record["pattern"]) if record else None


_SHOWN_CHARS = 400


def brief(value: Any) -> str:
    text = as_text(value)
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}... (`status --json` has all of it)"
