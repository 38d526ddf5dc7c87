"""What the run page shows. These shapes are private to it, and private fields are masked as in `events`."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

from awp_celery.client import Client
from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.run import RunEngine
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.json_object import Json
from awp_celery.results import describe_run
from awp_celery.run_handle import RunHandle
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.fold import Facts, Step
from awp_celery.web.columns import columns, node_of
from awp_celery.web.logs import Read, Reader
from awp_celery.web.timeline import spans

# Further children are links, so that a wide tree stays quick to show.
_MOST_RUNS = 50
_MOST_CALLS = 200


def overview(client: Client, read: Reader, run_id: str) -> Json:
    link, root = client._link, read(run_id)
    facts, below = root.facts, list(_open_descendants(read, root.facts))
    status = describe_run(facts, below)
    unserved = RunHandle(client, run_id)._unserved([facts, *below]).values()
    # A child's use reaches its parent's log only when it ends.
    used = sum((each.used for each in below), Counter(facts.used))
    until_ms = facts.last.at_ms if facts.ending else root.now_ms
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
        "budget": _budget(link, facts, {**used, "wall_ms": facts.elapsed_ms(until_ms)}),
        "layers": columns(_workflow(link, facts), facts, root.events),
        "runs": _tree(read, run_id),
        "files": [{"path": path, "bytes": ref.size} for path, ref in sorted(facts.files.current().items())],
        "webhook": link.store.webhooks.state(run_id),
    }


def step_detail(link: Link, read: Read, step_id: str) -> Json:
    step = read.facts.steps.get(step_id)
    if step is None:
        raise InvalidInput(f"The step {step_id} has not been scheduled yet.")
    own = [event for event in read.masked if event.data.get("step") == step_id]
    tools = [event.data for event in own if event.kind == Kind.TOOL_CALLED]
    workflow = _workflow(link, read.facts)
    shown = RunEngine(read.facts, workflow).state_shown_to(step) if workflow and step.state_seq else {}
    told: Json = {"input": step.spec.input, "state": shown, "tool_calls": []}
    for call in tools[-_MOST_CALLS:]:
        record = link.store.journal.get(read.facts.run_id, call["call"]) or {}
        told["tool_calls"].append({**call, "output": record.get("envelope", {}).get("data")})
    if step.outcome:
        told |= {"output": step.outcome.output, "raw": step.outcome.raw}
    return {
        **_masked(read, step, told),
        "earlier_tool_calls": max(0, len(tools) - _MOST_CALLS),
        "model_calls": [event.data for event in own if event.kind == Kind.MODEL_CALLED],
    }


def _open_descendants(read: Reader, facts: Facts) -> Iterator[Facts]:
    for child_id in facts.open_children:
        yield (child := read(child_id).facts)
        yield from _open_descendants(read, child)


def _tree(read: Reader, root_id: str) -> Json:
    """Level by level."""
    runs: Json = {}
    unread = deque([root_id])
    while unread and len(runs) < _MOST_RUNS:
        run = read(unread.popleft())
        runs[run.facts.run_id] = {"status": run.facts.status, "steps": _steps(run)}
        unread += dict.fromkeys(child for step in run.facts.steps.values() for child in step.children)
    return runs


def _masked(read: Read, step: Step, more: Json) -> Json:
    data: Json = {"step": step.spec.id, "status": step.status, "reason": step.reason, "message": step.message}
    data |= {"kind": step.spec.kind, "children": list(dict.fromkeys(step.children))}
    return read.mask.event(Event(0, 0, Kind.STEP_SETTLED, {**data, "attempts": step.attempts, **more})).data


def _steps(read: Read) -> list[Json]:
    timeline, tokens = spans(read.masked), Counter[str]()
    for event in read.masked:
        if event.kind == Kind.MODEL_CALLED:
            tokens[event.data["step"]] += event.data["tokens"]
    return [
        {
            **_masked(read, step, {"node": node_of(step), "tokens": tokens[step.spec.id]}),
            "spans": timeline.get(step.spec.id, []),
        }
        for step in sorted(read.facts.steps.values(), key=lambda step: step.spec.order)
    ]


def _budget(link: Link, facts: Facts, used: dict[str, int]) -> dict[str, Json]:
    balances = link.store.ledger.balances(facts.run_id)
    held = {name: each.reserved + each.committed - used.get(name, 0) for name, each in balances.items()}
    return {
        resource: {
            "used": used.get(resource, 0),
            "reserved": max(0, held.get(resource, 0)),
            "cap": facts.budget.get(resource),
        }
        for resource in ("tokens", "micro_usd", "tool_calls", "workers", "loops", "wall_ms")
        if resource in facts.budget or used.get(resource) or resource == "tokens"
    }


def _workflow(link: Link, facts: Facts) -> Workflow | None:
    try:
        return part_of(link.coordinator.workflow(facts.spec.bundle), facts.spec.part, link.settings.limits)
    except InvalidInput:  # the log can be shown without it
        return None
