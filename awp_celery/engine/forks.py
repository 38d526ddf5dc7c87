"""Which of a run's steps a fork takes over, and what each of them left behind."""

from collections.abc import Iterator, Mapping, Sequence

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.graph.shape import parents
from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json
from awp_celery.runlog.events import Event, Kind, to_json, without
from awp_celery.runlog.fold import Facts, Step

_SENDING_TOOLS = ("agent.send_message", "topic.emit")
# From the first of these on, other steps can see a step's work.
_SHOWING = (Kind.STEP_SETTLED, Kind.STEP_SKIPPED, Kind.BOARD_POSTED, Kind.NODES_ADDED, Kind.TOOL_REGISTERED)
# What decides which steps a node has.
_NODE_SHAPE = ("type", "loop", "fan_out")


def reuse_id(step_id: str) -> str:
    """Where a fork's journal holds what it takes over for this step."""
    return f"{step_id}|reuse"


def steps_before(facts: Facts, events: Sequence[Event], name: str) -> list[Step]:
    """Those that had ended when `name` began, and those beside it that succeeded without having seen its work."""
    redone = {step.spec.id for step in _named(facts, name)}
    start = min(facts.steps[each].scheduled.seq for each in redone)
    shown_at: dict[str, int] = {}
    ended_at: dict[str, int] = {}
    for event in events:
        step = facts.steps.get(event.data.get("step") or event.data.get("spec", {}).get("id"))
        if step and event.seq >= step.scheduled.seq and (event.kind in _SHOWING or "files" in event.data):
            shown_at.setdefault(step.spec.id, event.seq)
            if event.kind == Kind.STEP_SETTLED:
                ended_at[step.spec.id] = event.seq
    ran = [step for step in facts.steps.values() if step.scheduled.kind == Kind.STEP_SCHEDULED]
    for step in ran:
        if not (step.outcome and (step.outcome.whole or ended_at[step.spec.id] < start)):
            redone.add(step.spec.id)
    horizon = min((shown_at[each] for each in redone & shown_at.keys()), default=facts.last.seq + 1)
    return [step for step in ran if step.spec.id not in redone and step.scheduled.seq < horizon]


def _named(facts: Facts, name: str) -> list[Step]:
    steps = facts.steps.values()
    if found := [step for step in steps if name in (step.spec.id, step.spec.node)]:
        return found
    found = [step for step in steps if step.spec.name == name]
    if len(found) == 1:
        return found
    ids = [step.spec.id for step in found or steps]
    listed = ", ".join(ids[:20]) + (", …" if len(ids) > 20 else "")
    problem = "several steps" if found else "no step"
    raise InvalidInput(
        f"Run {facts.run_id} has {problem} named {name!r}. Give one of: {listed or 'none yet'}."
    )


def check_edit(facts: Facts, kept: Sequence[Step], old: Workflow, new: Workflow) -> None:
    """Refuses an edit under which a result that is taken over would answer a different question."""
    if bool(old.loop) != bool(new.loop):
        raise InvalidInput(
            "One workflow is a graph and the other a delegation loop. Submit a new run instead."
        )
    nodes = {step.spec.node for step in kept} & old.nodes.keys() & new.nodes.keys()
    unrun = {name for name, step in facts.steps.items() if step.scheduled.kind == Kind.STEP_SKIPPED}
    for name in (each for each in new.nodes if each in nodes):
        before, after = old.nodes[name], new.nodes[name]
        if changed := [key for key in _NODE_SHAPE if getattr(before, key) != getattr(after, key)]:
            raise InvalidInput(
                f"The {changed[0]} of {name} has changed, so its result is void. Fork from {name}."
            )
        if added := sorted(set(parents(after)) - set(parents(before)) - nodes - unrun):
            raise InvalidInput(f"{name} now depends on {added[0]}, so its result is void. Fork from {name}.")


def legacies(kept: Sequence[Step], logs: Mapping[str, Sequence[Event]], run_id: str) -> dict[str, Json]:
    """By step id: its outcome, all that it made, and the limits that refused it. `logs` has the whole tree's."""
    found: dict[str, Json] = {
        step.spec.id: {"kind": step.spec.kind, "outcome": to_json(step.outcome), "files": {}}
        | {"posts": [], "batches": [], "tools": [], "refusals": []}
        for step in kept
        if step.outcome
    }
    for event in logs[run_id]:
        data = event.data
        if (left := found.get(data.get("step", ""))) is None:
            continue
        if event.kind in (Kind.TOOL_CALLED, Kind.FILES_CHANGED):
            left["files"].update(data.get("files", {}))
        if event.kind == Kind.TOOL_CALLED and data["tool"] in _SENDING_TOOLS and "error" not in data:
            raise InvalidInput(
                f"{data['step']} sent messages, which a fork cannot take over. Fork from {data['step']}."
            )
        if event.kind == Kind.BOARD_POSTED:
            left["posts"].append(without(data, "step"))
        elif event.kind == Kind.NODES_ADDED:
            left["batches"].append(data["batch"])
        elif event.kind == Kind.RUN_WARNING and "limit" in data:
            left["refusals"].append(without(data, "step"))
        left["tools"] += _tools_made(event, logs)
    return found


def _tools_made(event: Event, logs: Mapping[str, Sequence[Event]]) -> Iterator[str]:
    if event.kind == Kind.TOOL_REGISTERED:
        yield event.data["tool"]
    elif event.kind == Kind.CHILD_STARTED:
        for inner in logs[event.data["child"]]:
            yield from _tools_made(inner, logs)
