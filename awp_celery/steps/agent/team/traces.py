"""What an analyst is shown of other agents' work: what they did, and never what a judge made of it."""

import json
from collections.abc import Collection
from typing import Any

from awp_celery.engine.graph.shape import parents
from awp_celery.json_object import Json
from awp_celery.runlog.events import Kind
from awp_celery.runlog.fold import fold
from awp_celery.runlog.kinds import kind_of
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.privacy import Privacy
from awp_celery.steps.attempt import Attempt
from awp_celery.store.step_store import StepStore
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call

_LONGEST_CHARS = 2000


def read_trace(attempt: Attempt, call: Call, arguments: Json) -> Json:
    added = attempt.spec.input.get("added", {})
    if "trace_of" in added:
        return {"trace": _trace_of(attempt.store, added["trace_of"], None)}
    nodes = parents(attempt.node) if attempt.spec.node else added.get("depends_on")
    if not nodes:
        raise ToolError(
            404, "You were given no trace. An analyst reads its dependencies', or the one in `trace_of`."
        )
    return {"trace": _trace_of(attempt.store, attempt.lease.run, nodes)}


def _trace_of(store: StepStore, run_id: str, nodes: Collection[str] | None) -> list[Json]:
    """Of these nodes' steps, or with None, of the whole run."""
    events = store.events_of(run_id)
    facts, entries = fold(run_id, events), []
    mask = Mask(facts.private)
    mask.learn(events)
    for event in events:
        step = facts.steps.get(event.data.get("step", ""))
        if not step or not kind_of(step.spec).is_shown_to_analysts or "feedback" in step.spec.input:
            continue
        if nodes is not None and (step.spec.node or step.spec.id) not in nodes:
            continue
        data, entry = mask.event(event).data, {"step": step.spec.id}
        if event.kind == Kind.TOOL_CALLED:
            record = store.read_record(run_id, event.data["call"]) or {}
            entries.append(
                {
                    **entry,
                    "tool": data["tool"],
                    "arguments": data["arguments"],
                    "result": _cut(Privacy(facts.private).masked(mask.call(record).get("envelope"))),
                }
            )
        elif event.kind in (Kind.STEP_RETRYING, Kind.STEP_SETTLED):
            told: Json = {
                name: _cut(data[name])
                for name in ("status", "reason", "message", "output", "raw")
                if name in data
            }
            entries.append({**entry, **told})
    return entries


def _cut(value: Any) -> Any:
    text = json.dumps(value, ensure_ascii=False)
    return value if len(text) <= _LONGEST_CHARS else f"{text[:_LONGEST_CHARS]}..."
