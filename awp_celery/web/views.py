"""What the run page is told about a run and about a step.

These shapes are private to the page's scripts. Private fields are masked in them, as in `RunHandle.events`.
"""

from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypedDict, TypeVar, cast

from awp_celery.client import Client
from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.run import RunEngine
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.json_object import Json
from awp_celery.results import RunResult, describe_run, in_task_order
from awp_celery.run_handle import RunHandle
from awp_celery.runlog.event_data import ModelCalled, ToolCalled
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.fold import Facts, Step
from awp_celery.web.bodies import File, files_of
from awp_celery.web.columns import DrawnNode, columns, node_of
from awp_celery.web.logs import Read, Reader
from awp_celery.web.timeline import Stretch, stretches

# Further child runs are shown as links, so that a wide tree stays quick to show.
_MOST_RUNS = 50
_MOST_CALLS = 200
_RESOURCES = ("tokens", "micro_usd", "tool_calls", "workers", "loops", "wall_ms")


class _StepSummary(TypedDict):
    step: str
    status: str
    reason: str | None
    message: str | None
    kind: str
    # The ids of its child runs.
    children: list[str]
    attempts: int


class StepRow(_StepSummary):
    """A step as the overview lists it."""

    node: str | None
    tokens: int
    spans: list[Stretch]


class _ToolCall(ToolCalled):
    output: Any


class _StepResult(TypedDict, total=False):
    """A step has these once it has settled."""

    output: Any
    raw: str | None


class _StepContent(_StepSummary, _StepResult):
    input: Mapping[str, object]
    # The part of the run's state that the step was shown.
    state: Json
    tool_calls: list[_ToolCall]


class StepDetail(_StepContent):
    # How many tool calls are left out, before those that are listed.
    earlier_tool_calls: int
    model_calls: list[ModelCalled]


class RunInTree(TypedDict):
    status: str
    steps: list[StepRow]


class Meter(TypedDict):
    """One resource of a run's budget."""

    used: int
    # What the ledger holds beyond what is used, such as for calls in flight.
    reserved: int
    cap: int | None


class Overview(TypedDict):
    # This leaves out the state and the steps.
    run: RunResult
    ended: bool
    task: str
    parent: str | None
    tenant: str | None
    priority: str
    # The number of the last event that was read.
    seq: int
    created_ms: int
    # When the run ended, or the present time if it has not.
    until_ms: int
    budget: dict[str, Meter]
    layers: list[list[DrawnNode]]
    # This run and the nearest of those below it, by id.
    runs: dict[str, RunInTree]
    files: list[File]
    # How the delivery of its webhook stands, if it has one.
    webhook: str | None


Shown = TypeVar("Shown", bound=_StepSummary)


def overview(client: Client, read: Reader, run_id: str) -> Overview:
    link = client._link
    root = read(run_id)
    facts = root.facts
    below = list(_open_descendants(read, facts))
    status = describe_run(facts, below)
    unserved = RunHandle(client, run_id)._unserved([facts, *below]).values()
    until_ms = facts.last.at_ms if facts.ending else root.now_ms
    # A child run's use reaches its parent's log only when it ends.
    used = sum((each.used for each in below), Counter(facts.used))
    used["wall_ms"] = facts.elapsed_ms(until_ms)
    return {
        "run": replace(status, state={}, steps=(), warnings=(*status.warnings, *unserved)),
        "ended": status.ended,
        "task": root.masked[0].data["task"],
        "parent": facts.spec.parent,
        "tenant": facts.spec.tenant,
        "priority": facts.spec.priority,
        "seq": facts.last.seq,
        "created_ms": facts.created_ms,
        "until_ms": until_ms,
        "budget": _budget(link, facts, used),
        "layers": columns(_workflow(link, facts), facts, root.events),
        "runs": _tree(read, run_id),
        "files": files_of(facts),
        "webhook": link.store.webhooks.state(run_id),
    }


def step_detail(link: Link, read: Read, step_id: str) -> StepDetail:
    facts = read.facts
    step = facts.steps.get(step_id)
    if step is None:
        raise InvalidInput(f"The step {step_id} has not been scheduled yet.")
    own = [event for event in read.masked if event.data.get("step") == step_id]
    tool_calls = [event.read(ToolCalled) for event in own if event.kind == Kind.TOOL_CALLED]
    model_calls = [event.read(ModelCalled) for event in own if event.kind == Kind.MODEL_CALLED]
    result: _StepResult = {}
    if step.outcome:
        result = {"output": step.outcome.output, "raw": step.outcome.raw}
    content: _StepContent = {
        **_summary(step),
        "input": step.spec.input,
        "state": _state_shown(link, facts, step),
        "tool_calls": [_with_output(link, facts.run_id, call) for call in tool_calls[-_MOST_CALLS:]],
        **result,
    }
    return {
        **_masked(read, content),
        "earlier_tool_calls": max(0, len(tool_calls) - _MOST_CALLS),
        "model_calls": model_calls,
    }


def _state_shown(link: Link, facts: Facts, step: Step) -> Json:
    workflow = _workflow(link, facts)
    if not (workflow and step.state_seq):  # A step that never had a task was shown nothing.
        return {}
    return RunEngine(facts, workflow).state_shown_to(step)


def _with_output(link: Link, run_id: str, call: ToolCalled) -> _ToolCall:
    """A tool call's event, with the tool's answer, which only the journal has."""
    record = link.store.journal.get(run_id, call["call"]) or {}
    return {**call, "output": record.get("envelope", {}).get("data")}


def _open_descendants(read: Reader, facts: Facts) -> Iterator[Facts]:
    for child_id in facts.open_children:
        child = read(child_id).facts
        yield child
        yield from _open_descendants(read, child)


def _tree(read: Reader, root_id: str) -> dict[str, RunInTree]:
    """The runs of the tree by id, taken level by level until there are enough."""
    runs: dict[str, RunInTree] = {}
    unread = deque([root_id])
    while unread and len(runs) < _MOST_RUNS:
        run = read(unread.popleft())
        runs[run.facts.run_id] = {"status": run.facts.status, "steps": _steps(run)}
        children = [child for step in run.facts.steps.values() for child in step.children]
        unread += dict.fromkeys(children)
    return runs


def _summary(step: Step) -> _StepSummary:
    return {
        "step": step.spec.id,
        "status": step.status,
        "reason": step.reason,
        "message": step.message,
        "kind": step.spec.kind,
        "children": list(dict.fromkeys(step.children)),
        "attempts": step.attempts,
    }


def _masked(read: Read, shown: Shown) -> Shown:
    """Mask what is shown of a step. A mask works on events, so it is passed off as the one that settles the step."""
    event = Event(seq=0, stamp=0, kind=Kind.STEP_SETTLED, data=dict(shown))
    return cast(Shown, read.mask.event(event).data)


def _steps(read: Read) -> list[StepRow]:
    timeline = stretches(read.masked)
    tokens = Counter[str]()
    for event in read.masked:
        if event.kind == Kind.MODEL_CALLED:
            call = event.read(ModelCalled)
            tokens[call["step"]] += call["tokens"]
    rows = []
    for step in in_task_order(read.facts.steps.values()):
        step_id = step.spec.id
        row: StepRow = {**_summary(step), "node": node_of(step), "tokens": tokens[step_id], "spans": []}
        row = _masked(read, row)
        row["spans"] = timeline.get(step_id, [])  # These come from events that are masked already.
        rows.append(row)
    return rows


def _budget(link: Link, facts: Facts, used: Counter[str]) -> dict[str, Meter]:
    """A meter for tokens, and for each other resource that has a cap or has been used."""
    balances = link.store.ledger.balances(facts.run_id)
    meters: dict[str, Meter] = {}
    for resource in _RESOURCES:
        if not (resource == "tokens" or resource in facts.budget or used[resource]):
            continue
        reserved = 0
        if resource in balances:
            balance = balances[resource]
            reserved = max(0, balance.reserved + balance.committed - used[resource])
        meters[resource] = {"used": used[resource], "reserved": reserved, "cap": facts.budget.get(resource)}
    return meters


def _workflow(link: Link, facts: Facts) -> Workflow | None:
    try:
        return part_of(link.coordinator.workflow(facts.spec.bundle), facts.spec.part, link.settings.limits)
    except InvalidInput:  # The log can be shown without it.
        return None
