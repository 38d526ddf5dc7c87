"""What is stored, and what the model is told, of a tool call."""

import json

from awp_celery.json_object import Json
from awp_celery.runlog.events import Draft, Kind
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.store.journal import Effect
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Envelope

_OUTCOME_UNKNOWN = (
    "outcome_unknown: this call was started, but its worker was lost before the result was recorded. "
    "It may have taken effect, so it was not run again. Check before you repeat it."
)
_FROM_THE_RECORD = (
    "An earlier try made this call, and this is the result it got then. It was not run again. "
    "Only if it must run once more, as a test does after an edit, make the call again."
)


def fit_to_store(attempt: Attempt, envelope: Json) -> Json:
    try:
        text = json.dumps(attempt.secrets.redact(envelope), ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        return Envelope(status=500, error=f"The tool's result is not JSON: {error}")
    data = attempt.files.without_root(text).encode(errors="replace")
    fitted: Json = json.loads(data)
    limit = attempt.settings.limits.tool_result_bytes
    if len(data) > limit:
        start = json.dumps(fitted["data"], ensure_ascii=False).encode()[: limit // 2].decode(errors="ignore")
        fitted["data"] = {"truncated": True, "bytes": len(data), "start": start}
        fitted["error"] = fitted["error"] and fitted["error"][: limit // 16]
    return fitted


def event_of(
    attempt: Attempt,
    call_id: str,
    name: str,
    arguments: Json | None,
    record: Json,
    took_ms: int,
    *,
    reused: bool,
) -> Draft:
    envelope = record["envelope"]
    shown = json.dumps(attempt.secrets.redact(arguments), ensure_ascii=False)[:300]
    told = {
        "tool": name[:100],
        "call": call_id,
        "arguments": shown,
        "status": envelope["status"],
        "ms": took_ms,
    }
    if not envelope["ok"]:
        told["error"] = envelope["error"][:300]
    if reused:
        told["message"] = "An earlier try made this call, so its result was given again."
    return Draft(Kind.TOOL_CALLED, told)


def as_repeat(name: str, earlier: Effect) -> Json:
    """The record of a call that is answered with what an earlier try got."""
    envelope = (
        {**earlier.record["envelope"], "note": _FROM_THE_RECORD} if earlier.record else outcome_unknown()
    )
    return {"envelope": envelope, "made": {name: 1}, "acted": True, "effects": [(earlier.run, earlier.call)]}


def outcome_unknown() -> Envelope:
    return Envelope({"outcome": Reason.OUTCOME_UNKNOWN}, status=500, error=_OUTCOME_UNKNOWN)


def failed(error: ToolError) -> Envelope:
    return Envelope(error.data, status=error.status, error=error.message)
