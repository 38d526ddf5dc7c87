"""What a tool call leaves behind: its record in the journal, and its event in the run's log."""

import json
from collections.abc import Iterable, Sequence
from typing import NotRequired, TypedDict, cast

from awp_celery.json_object import Json
from awp_celery.runlog.event_data import FileChanges, ToolCallDetails
from awp_celery.runlog.events import Draft, Kind
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import encodable
from awp_celery.steps.attempt import Attempt
from awp_celery.store.journal import Effect
from awp_celery.tools.access import CODE_TOOL
from awp_celery.tools.errors import ToolError
from awp_celery.tools.secrets import MASKED_NOTE, masked_in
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
_NOT_NUMBERS = "JSON has no NaN or infinity, so they are given as text."
_NOT_CHARACTERS = "Half of a surrogate pair, which is no character, was replaced by ?."
_RELATIVE_PATHS = "Paths into the workspace were made relative."


class Pickled(TypedDict):
    """What a function marked `once` returned or raised."""

    # In base64, with zeros in the place of each secret.
    data: str
    # The offset and the digest of each of those.
    secrets: Sequence[tuple[int, str]]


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
    pickled: NotRequired[Pickled]


def read_record(stored: Json) -> ToolRecord:
    """What the journal holds under the id of a tool call, with its type."""
    return cast(ToolRecord, stored)


def fit_to_store(attempt: Attempt, result: Json) -> ResultJson:
    """The result as it may be stored and shown: plain JSON, with no secret and no path of this worker's.

    Its `note` tells of each change. Whether the tool has worked is never changed, or the call might be made twice.
    """
    notes = [masked_in(f"the file {path}") for path in attempt.files.take_masked()]
    try:
        fitted = _as_plain_json(attempt, result, notes)
    except (TypeError, ValueError, RecursionError) as error:
        fitted = _as_plain_json(attempt, {**result, "data": {}}, notes)
        notes.append(f"The tool has run, but its data is left out, because it is not JSON: {error}.")
    for explanation in attempt.secrets.explained:
        attempt.warn_for_good(explanation)
    size = len(json.dumps(fitted, ensure_ascii=False).encode())
    size_limit = attempt.settings.limits.tool_result_bytes
    if size > size_limit:
        _cut(fitted, size, size_limit)
        notes.append("The tool has run, but its result is over limits.tool_result_bytes, and was cut.")
    if notes:
        fitted["note"] = " ".join(dict.fromkeys(filter(None, [fitted.get("note"), *notes])))
    return fitted


def _as_plain_json(attempt: Attempt, result: Json, notes: list[str]) -> ResultJson:
    """A copy of the result that can be stored. A sentence on each kind of change is added to `notes`."""
    masked = json.dumps(attempt.secrets.redact(result), ensure_ascii=False)
    relative = attempt.files.without_root(masked)
    text = encodable(relative)
    changes = {
        MASKED_NOTE: attempt.secrets.are_in(result),
        _RELATIVE_PATHS: relative != masked,
        _NOT_CHARACTERS: text != relative,
    }
    notes += [note for note, was_made in changes.items() if was_made]

    def as_text(not_a_number: str) -> str:
        notes.append(_NOT_NUMBERS)
        return not_a_number

    plain: ResultJson = json.loads(text, parse_constant=as_text)
    return plain


def _cut(result: ResultJson, size: int, size_limit: int) -> None:
    """Keep only the start of a result's data, error and log."""
    # These shares leave room for the escapes that JSON adds to the text that is kept.
    data_bytes = size_limit // 2
    text_chars = size_limit // 16
    data = json.dumps(result["data"], ensure_ascii=False).encode()
    if len(data) > data_bytes:
        start = data[:data_bytes].decode(errors="ignore")
        result["data"] = {"truncated": True, "bytes": size, "start": start}
    if result["error"]:
        result["error"] = result["error"][:text_chars]
    if "log" in result:
        result["log"] = result["log"][:text_chars]


def masking_warnings(caller: str, records: Iterable[Json]) -> list[str]:
    """A warning for each result and file in which a call masked a secret. The journal has those before a wait too."""
    warnings = []
    for record in records:
        note = record.get("envelope", {}).get("note", "")
        if MASKED_NOTE in note:
            made = record.get("made", {})
            # A code block's record also counts the calls inside it, which have records of their own.
            tools = [CODE_TOOL] if CODE_TOOL in made else made
            warnings += [masked_in(f"what {tool} gave {caller}") for tool in tools]
        if note:
            about_files = (masked_in(f"the file {path}") for path in record.get("files", ()))
            warnings += [sentence for sentence in about_files if sentence in note]
    return warnings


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
        result["note"] = f"{_FROM_THE_RECORD} {result.get('note', '')}".strip()
    else:
        result = outcome_unknown().as_json()
    return ToolRecord(envelope=result, made={name: 1}, acted=True, effects=[(earlier.run, earlier.call)])


def outcome_unknown() -> ToolResult:
    """The result of a call that was begun and never recorded, and that must not run again."""
    return ToolResult({"outcome": Reason.OUTCOME_UNKNOWN}, status=500, error=_OUTCOME_UNKNOWN)


def failed(error: ToolError) -> ToolResult:
    return ToolResult(error.data, status=error.status, error=error.message)
