"""What a tool call leaves behind: its record in the journal, and its event in the run's log."""

import json
from collections.abc import Sequence
from typing import NotRequired, TypedDict, cast

from awp_celery.json_object import Json
from awp_celery.runlog.event_data import FileChanges, ToolCallDetails
from awp_celery.runlog.events import Draft, Kind
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.store.journal import Effect
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import ResultJson, ToolResult

# A model may ask for a tool by a name of any length.
SHOWN_NAME_CHARS = 100
# An event has only the start of a call's arguments and of its error.
_EVENT_TEXT_CHARS = 300
_OUTCOME_UNKNOWN = (
    "outcome_unknown: this call was started, but its worker was lost before the result was recorded. "
    "It may have taken effect, so it was not run again. Check before you repeat it."
)
_FROM_THE_RECORD = (
    "An earlier try made this call, and this is the result it got then. It was not run again. "
    "Only if it must run once more, as a test does after an edit, make the call again."
)


class ToolRecord(TypedDict):
    """The journal's record of a tool call. It holds all that a replay needs to go on without making the call.

    A call that was refused has only its result. The record of a code block also covers the calls made inside it.
    """

    # The result that the agent was given.
    envelope: ResultJson
    files: NotRequired[FileChanges]
    # The calls that count towards the agent's `max_calls`, by the tool's name.
    made: NotRequired[dict[str, int]]
    # Whether the call may have changed something, or started an agent that may.
    acted: NotRequired[bool]
    # The run and the call id of each side effect that it has claimed besides its own.
    effects: NotRequired[Sequence[Sequence[str]]]
    # Which cap of the run refused this call, or a call inside it.
    limited: NotRequired[str]


def read_record(stored: Json) -> ToolRecord:
    """What the journal holds under the id of a tool call, with its type."""
    return cast(ToolRecord, stored)


def fit_to_store(attempt: Attempt, result: Json) -> ResultJson:
    """The result as it may be stored and shown: plain JSON, with no secret and no path of this worker's.

    A result over the size limit keeps only the start of its data. One that is not JSON becomes an error.
    """
    try:
        text = json.dumps(attempt.secrets.redact(result), ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        return ToolResult(status=500, error=f"The tool's result is not JSON: {error}").as_json()
    encoded = attempt.files.without_root(text).encode(errors="replace")
    fitted: ResultJson = json.loads(encoded)
    size_limit = attempt.settings.limits.tool_result_bytes
    if len(encoded) > size_limit:
        # These shares leave room for the escapes that JSON adds to the text that is kept.
        data_bytes = size_limit // 2
        error_chars = size_limit // 16
        data = json.dumps(fitted["data"], ensure_ascii=False).encode()
        start = data[:data_bytes].decode(errors="ignore")
        fitted["data"] = {"truncated": True, "bytes": len(encoded), "start": start}
        if fitted["error"]:
            fitted["error"] = fitted["error"][:error_chars]
    return fitted


def event_of(
    attempt: Attempt,
    call_id: str,
    name: str,
    arguments: Json | None,
    record: ToolRecord,
    took_ms: int,
    *,
    reused: bool,
) -> Draft:
    """The call's `tool.called` event. `reused` says that it was given the result of an earlier try."""
    result = record["envelope"]
    shown_arguments = json.dumps(attempt.secrets.redact(arguments), ensure_ascii=False)
    details = ToolCallDetails(
        tool=name[:SHOWN_NAME_CHARS],
        call=call_id,
        arguments=shown_arguments[:_EVENT_TEXT_CHARS],
        status=result["status"],
        ms=took_ms,
    )
    if result["error"] is not None:
        details["error"] = result["error"][:_EVENT_TEXT_CHARS]
    if reused:
        details["message"] = "An earlier try made this call, so its result was given again."
    return Draft(Kind.TOOL_CALLED, details)


def as_repeat(name: str, earlier: Effect) -> ToolRecord:
    """The record of a call that is answered with what an earlier try got."""
    if earlier.record:
        result = read_record(earlier.record)["envelope"].copy()
        result["note"] = _FROM_THE_RECORD
    else:
        result = outcome_unknown().as_json()
    return ToolRecord(envelope=result, made={name: 1}, acted=True, effects=[(earlier.run, earlier.call)])


def outcome_unknown() -> ToolResult:
    """The result of a call that was begun and never recorded, and that must not run again."""
    return ToolResult({"outcome": Reason.OUTCOME_UNKNOWN}, status=500, error=_OUTCOME_UNKNOWN)


def failed(error: ToolError) -> ToolResult:
    return ToolResult(error.data, status=error.status, error=error.message)
