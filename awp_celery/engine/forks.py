"""Which of a run's steps a fork takes over, and what each of them left behind."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.graph.shape import parents
from awp_celery.errors import InvalidInput
from awp_celery.runlog.added_nodes import Batch, NodesAdded
from awp_celery.runlog.event_data import BoardPost, FileChanges, RunWarning, ToolNamed
from awp_celery.runlog.events import Event, Kind, StoredOutcome, to_json
from awp_celery.runlog.fold import Facts, Step

if TYPE_CHECKING:  # A client loads this module, and need not load that one.
    from awp_celery.runlog.tool_specs import GeneratedSpec

_SENDING_TOOLS = ("agent.send_message", "topic.emit")
# From the first of these on, other steps can see a step's work.
_SHOWING = (Kind.STEP_SETTLED, Kind.STEP_SKIPPED, Kind.BOARD_POSTED, Kind.NODES_ADDED, Kind.TOOL_REGISTERED)
# These keys of a node decide which steps it has.
_NODE_SHAPE = ("type", "loop", "fan_out")
_MOST_LISTED = 20


class Legacy(TypedDict):
    """What a step leaves to a fork that takes it over. This is stored in the fork's journal."""

    kind: str
    outcome: StoredOutcome
    files: FileChanges
    posts: list[BoardPost]
    batches: list[Batch]
    # The tools that it made, or that its child runs did.
    tools: list["GeneratedSpec"]
    # The warnings of the quotas that refused it.
    refusals: list[RunWarning]


def reuse_id(step_id: str) -> str:
    """Where a fork's journal holds what it takes over for this step."""
    return f"{step_id}|reuse"


def steps_before(facts: Facts, events: Sequence[Event], name: str) -> list[Step]:
    """The steps that a fork from `name` takes over.

    They are those that had ended when `name` began, and those beside it that succeeded without having seen the work of
    any step that is done again.
    """
    redone = {step.spec.id for step in _named(facts, name)}
    start = min(facts.steps[step_id].scheduled.seq for step_id in redone)
    shown_at, ended_at = _milestones(facts, events)
    ran = [step for step in facts.steps.values() if step.scheduled.kind == Kind.STEP_SCHEDULED]
    for step in ran:
        stands = step.outcome is not None and (step.outcome.whole or ended_at[step.spec.id] < start)
        if not stands:
            redone.add(step.spec.id)
    first_shown = [shown_at[step_id] for step_id in redone if step_id in shown_at]
    horizon = min(first_shown, default=facts.last.seq + 1)
    return [step for step in ran if step.spec.id not in redone and step.scheduled.seq < horizon]


def _milestones(facts: Facts, events: Sequence[Event]) -> tuple[dict[str, int], dict[str, int]]:
    """By step id: the event from which others could see its latest work, and the event that settled it."""
    shown_at: dict[str, int] = {}
    ended_at: dict[str, int] = {}
    for event in events:
        step_id = event.data.get("step") or event.data.get("spec", {}).get("id")
        step = facts.steps.get(step_id)
        if step is None or event.seq < step.scheduled.seq:
            continue
        if event.kind in _SHOWING or "files" in event.data:
            shown_at.setdefault(step_id, event.seq)
        if event.kind == Kind.STEP_SETTLED:
            ended_at[step_id] = event.seq
    return shown_at, ended_at


def _named(facts: Facts, name: str) -> list[Step]:
    """The steps that a caller means by a step's id, a node's id, or the name of just one step."""
    steps = facts.steps.values()
    if found := [step for step in steps if name in (step.spec.id, step.spec.node)]:
        return found
    found = [step for step in steps if step.spec.name == name]
    if len(found) == 1:
        return found
    ids = [step.spec.id for step in found or steps]
    listed = ", ".join(ids[:_MOST_LISTED])
    if len(ids) > _MOST_LISTED:
        listed += ", …"
    problem = "several steps" if found else "no step"
    raise InvalidInput(
        f"Run {facts.run_id} has {problem} named {name!r}. Give one of: {listed or 'none yet'}."
    )


def check_edit(facts: Facts, kept: Sequence[Step], old: Workflow, new: Workflow) -> None:
    """Refuse an edit under which a result that is taken over would answer a different question."""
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


def legacies(
    kept: Sequence[Step],
    logs: Mapping[str, Sequence[Event]],
    run_id: str,
    tool_specs: Mapping[str, "GeneratedSpec"],
) -> dict[str, Legacy]:
    """By step id, what each of the kept steps leaves.

    `logs` has those of the run's whole tree. They only name the tools that were made, so `tool_specs` has each by name.
    """
    found: dict[str, Legacy] = {}
    for step in kept:
        if step.outcome:
            outcome = to_json(step.outcome)
            found[step.spec.id] = Legacy(
                kind=step.spec.kind, outcome=outcome, files={}, posts=[], batches=[], tools=[], refusals=[]
            )
    for event in logs[run_id]:
        data = event.data
        left = found.get(data.get("step", ""))
        if left is None:
            continue
        if event.kind in (Kind.TOOL_CALLED, Kind.FILES_CHANGED):
            left["files"].update(data.get("files", {}))
        if event.kind == Kind.TOOL_CALLED and data["tool"] in _SENDING_TOOLS and "error" not in data:
            raise InvalidInput(
                f"{data['step']} sent messages, which a fork cannot take over. Fork from {data['step']}."
            )
        if event.kind == Kind.BOARD_POSTED:
            post = event.read(BoardPost).copy()
            del post["step"]
            left["posts"].append(post)
        elif event.kind == Kind.NODES_ADDED:
            left["batches"].append(event.read(NodesAdded)["batch"])
        elif event.kind == Kind.RUN_WARNING and "limit" in data:
            refusal = event.read(RunWarning).copy()
            del refusal["step"]
            left["refusals"].append(refusal)
        for name in _tools_made(event, logs):
            tool = tool_specs.get(name)
            if tool and tool not in left["tools"]:
                left["tools"].append(tool)
    return found


def _tools_made(event: Event, logs: Mapping[str, Sequence[Event]]) -> Iterator[str]:
    """The names of the tools that the event registers, or that were registered in the child run that it starts."""
    if event.kind == Kind.TOOL_REGISTERED:
        yield event.read(ToolNamed)["tool"]
    elif event.kind == Kind.CHILD_STARTED:
        for inner in logs[event.data["child"]]:
            yield from _tools_made(inner, logs)
