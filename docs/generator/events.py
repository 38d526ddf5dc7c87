"""The page of the events in a run's log."""

import re
from collections.abc import Iterator

from awp_celery.declared import DeclaredField, declared_fields
from awp_celery.runlog import event_data as data
from awp_celery.runlog.added_nodes import NodesAdded
from awp_celery.runlog.digests import DigestMade
from awp_celery.runlog.events import Ending, Kind, Outcome, RunSpec, StepSpec
from awp_celery.runlog.gates import FixpointMetric
from docs.generator.markdown import code, link, table, written
from docs.generator.python_text import prose_of, type_of

_INTRODUCTION = """# Events

```sh
awp-celery events proposal-7 --follow --json
```

Each run has a log of everything that has happened in it. An entry of that log is an *event*. It has a number `seq`, a
time `at`, a `kind`, and the `data` that this page lists for its kind. Read the log with
[`events`](commands.md#events), [`RunHandle.events`](python-api.md#runhandleevents) or
[over HTTP](routes.md#get-v1runsrun_idevents).

A field that is marked *optional* is left out when it does not apply, or is at its default. Amounts are by *resource*:
`tokens`, `micro_usd` (millionths of a dollar), `tool_calls`, `workers`, `loops` and `wall_ms`. A `reason` is one of
the [reasons](reasons.md)."""

# The shapes whose fields make up the data of each kind.
DATA: dict[Kind, tuple[type, ...]] = {
    Kind.RUN_CREATED: (RunSpec,),
    Kind.RUN_REOPENED: (data.RunCaps,),
    Kind.SIGNAL_RECEIVED: (data.SignalReceived,),
    Kind.RUN_FUNDED: (data.RunCaps,),
    Kind.RUN_STARVED: (data.RunStarved,),
    Kind.RUN_STOPPING: (Ending,),
    Kind.RUN_ENDED: (Ending,),
    Kind.RUN_WARNING: (data.RunWarning,),
    Kind.STATE_SET: (data.StateSet,),
    Kind.STEP_SCHEDULED: (data.StepScheduled,),
    Kind.STEP_SKIPPED: (data.StepScheduled,),
    Kind.STEP_CONCLUDED: (data.StepScheduled,),
    Kind.DIGEST_MADE: (DigestMade,),
    Kind.SKILL_STORED: (data.SkillStored,),
    Kind.METRIC_GATE: (FixpointMetric,),
    Kind.METRIC_EVAL: (data.FinalEval, data.StepEval),
    Kind.METRIC_CRITIQUE: (data.MetricCritique,),
    Kind.FILES_PROMOTED: (data.FilesPromoted,),
    Kind.FILES_REVERTED: (data.FilesReverted,),
    Kind.STEP_STARTED: (data.StepStarted,),
    Kind.STEP_WAITING: (data.StepPaused,),
    Kind.STEP_RETRYING: (data.StepPaused,),
    Kind.STEP_LOST: (data.StepPaused,),
    Kind.STEP_SETTLED: (data.OfStep, Outcome),
    Kind.STEP_REUSED: (data.StepReused,),
    Kind.STEP_PRINTED: (data.StepPrinted,),
    Kind.STEP_WOKEN: (data.OfStep,),
    Kind.NODES_ADDED: (NodesAdded,),
    Kind.CHILD_STARTED: (data.ChildStarted,),
    Kind.CHILD_ENDED: (data.ChildEnded,),
    Kind.MODEL_CALLED: (data.ModelCalled,),
    Kind.CONVERSATION_SHORTENED: (data.OfStep, data.Shortened),
    Kind.TOOL_STARTED: (data.ToolNamed,),
    Kind.TOOL_CALLED: (data.ToolCalled,),
    Kind.FILES_CHANGED: (data.FilesChanged,),
    Kind.TOOL_REGISTERED: (data.ToolNamed,),
    Kind.BOARD_POSTED: (data.BoardPost,),
}
# By the first word of a kind. Any other kind is listed under _OTHERS.
_GROUPS = {
    "Runs": ("run", "signal", "state", "child"),
    "Steps": ("step", "nodes"),
    "Models, tools and files": ("model", "conversation", "tool", "files"),
}
_NOT_IN_A_GATES_EVENT = ("remedy", "advice")
_PRIVATE_TYPE = re.compile(r"\b(?!None|Any|Literal)[A-Z]\w+")
# Each other one is a JSON object.
_JSON_TYPES = dict.fromkeys(("StepEnd", "RunEnd", "GateVerdict", "Quota"), "str") | {"StoredRef": "list"}
_OTHERS = "Delegation and scores"


def pages() -> dict[str, str]:
    groups: dict[str, list[DeclaredField]] = {title: [] for title in (*_GROUPS, _OTHERS)}
    for member in declared_fields(Kind):
        subject = Kind[member.name].partition(".")[0]
        groups[next((title for title in _GROUPS if subject in _GROUPS[title]), _OTHERS)].append(member)
    parts = [_INTRODUCTION]
    first_with: dict[tuple[type, ...], Kind] = {}
    for title, members in groups.items():
        parts.append(f"## {title}")
        for member in members:
            kind = Kind[member.name]
            parts += [f"### {code(kind)}", written(member.docstring)]
            first = first_with.setdefault(DATA[kind], kind)
            if first is kind or DATA[kind] == (data.OfStep,):
                parts.append(_table_of(DATA[kind]))
            else:
                parts.append(f"Its data has the fields of {link(code(first), first)}.")
    parts += ["## The spec of a step", prose_of(StepSpec), _table_of((StepSpec,))]
    return {"events.md": "\n\n".join(parts)}


def _table_of(shapes: tuple[type, ...]) -> str:
    return table(("Field", "Type", "Meaning"), _rows(shapes))


def _rows(shapes: tuple[type, ...]) -> Iterator[list[str]]:
    # Two shapes of one kind may share a field.
    fields = dict.fromkeys(field for shape in shapes for field in declared_fields(shape))
    for field in fields:
        if FixpointMetric in shapes and field.name in _NOT_IN_A_GATES_EVENT:
            continue
        optional = ", optional" if field.is_optional or field.default else ""
        yield [code(field.name), _as_json(type_of(field)) + optional, written(field.meaning)]


def _as_json(shown: str) -> str:
    """The type without the names of private classes, which tell a reader of the log nothing."""
    return _PRIVATE_TYPE.sub(lambda name: _JSON_TYPES.get(name[0], "dict"), shown)
