"""The tool `trace.read`. It shows an analyst what other agents did, and never what a judge made of that."""

import json
from collections.abc import Collection
from typing import Any, Final, Required, TypedDict

from awp_celery.engine.graph.shape import parents
from awp_celery.json_object import Json
from awp_celery.runlog.event_data import ToolCalled
from awp_celery.runlog.events import Event, Kind, StepSpec
from awp_celery.runlog.fold import fold
from awp_celery.runlog.kinds import kind_of
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.privacy import Privacy
from awp_celery.steps.attempt import Attempt
from awp_celery.store.step_store import StepStore
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call

_LONGEST_CHARS = 2000
# What a trace shows of the end of an attempt.
_OUTCOME_FIELDS: Final = ("status", "reason", "message", "output", "raw")


class _ToolEntry(TypedDict):
    """A tool call, as an analyst is shown it."""

    step: str
    tool: str
    # The start of the arguments as JSON text.
    arguments: str
    # The call's result, or the start of its JSON text if that is long.
    result: object


class _OutcomeEntry(TypedDict, total=False):
    """The end of an attempt, as an analyst is shown it. It has those fields of an `Outcome` that the event has."""

    step: Required[str]
    status: str
    reason: str
    message: str
    output: object
    raw: str


def read_trace(attempt: Attempt, call: Call, arguments: Json) -> Json:
    """Give the trace of the run that the analyst was spawned to read, or else that of its dependencies."""
    added = attempt.added_node
    if added and "trace_of" in added:
        return {"trace": _trace_of(attempt.store, added["trace_of"], None)}
    nodes = _dependencies_of(attempt)
    if not nodes:
        raise ToolError(
            404, "You were given no trace. An analyst reads its dependencies', or the one in `trace_of`."
        )
    return {"trace": _trace_of(attempt.store, attempt.lease.run, nodes)}


def _dependencies_of(attempt: Attempt) -> Collection[str]:
    if attempt.spec.node:
        return parents(attempt.node)
    if added := attempt.added_node:
        return added["depends_on"]
    return ()


def _trace_of(
    store: StepStore, run_id: str, nodes: Collection[str] | None
) -> list[_ToolEntry | _OutcomeEntry]:
    """The tool calls and outcomes of these nodes, without their private fields. None stands for all of the run's."""
    events = store.events_of(run_id)
    facts = fold(run_id, events)
    privacy = Privacy(facts.private)
    mask = Mask(facts.private)
    mask.learn(events)
    entries: list[_ToolEntry | _OutcomeEntry] = []
    for event in events:
        step = facts.steps.get(event.data.get("step", ""))
        if step is None or not _is_shown(step.spec, nodes):
            continue
        masked = mask.event(event)
        if event.kind == Kind.TOOL_CALLED:
            record = store.read_record(run_id, event.read(ToolCalled)["call"]) or {}
            envelope = privacy.masked(mask.call(record).get("envelope"))
            entries.append(_tool_entry(step.spec.id, masked.read(ToolCalled), envelope))
        elif event.kind in (Kind.STEP_RETRYING, Kind.STEP_SETTLED):
            entries.append(_outcome_entry(step.spec.id, masked))
    return entries


def _is_shown(step_spec: StepSpec, nodes: Collection[str] | None) -> bool:
    # A step with feedback repairs a result that a judge found wanting, so it would give the verdict away.
    if not kind_of(step_spec).is_shown_to_analysts or "feedback" in step_spec.input:
        return False
    return nodes is None or (step_spec.node or step_spec.id) in nodes


def _tool_entry(step_id: str, called: ToolCalled, envelope: object) -> _ToolEntry:
    return {
        "step": step_id,
        "tool": called["tool"],
        "arguments": called["arguments"],
        "result": _cut(envelope),
    }


def _outcome_entry(step_id: str, event: Event) -> _OutcomeEntry:
    entry = _OutcomeEntry(step=step_id)
    for name in _OUTCOME_FIELDS:
        if name in event.data:
            entry[name] = _cut(event.data[name])
    return entry


def _cut(value: Any) -> Any:
    """The value itself, or the start of its JSON text if that is too long to show."""
    text = json.dumps(value, ensure_ascii=False)
    return value if len(text) <= _LONGEST_CHARS else f"{text[:_LONGEST_CHARS]}..."
