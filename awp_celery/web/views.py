"""What the run page shows. These shapes are private to it, and private fields are masked as in `events`."""

from collections import Counter
from dataclasses import dataclass, replace

from awp_celery.client import RunHandle
from awp_celery.engine.events import Event, Json, Kind
from awp_celery.engine.facts import Facts, Step, fold
from awp_celery.engine.graph.shape import layers, parents
from awp_celery.engine.masking import Mask
from awp_celery.engine.run import Run
from awp_celery.errors import InvalidInput
from awp_celery.fleet.link import Link
from awp_celery.spec.parts import part_of
from awp_celery.spec.workflow import Workflow
from awp_celery.web.timeline import spans

# Further children are links, so that a wide tree stays quick to show.
_MOST_RUNS = 50
_MOST_CALLS = 200


@dataclass(frozen=True, slots=True)
class _Read:
    facts: Facts
    masked: list[Event]
    mask: Mask
    now_ms: int


def overview(handle: RunHandle) -> Json:
    link, root = handle._link, _read(handle._link, handle.run_id)
    facts, status = root.facts, handle.status()
    runs: Json = {}
    unread, used = [handle.run_id], Counter(facts.used)
    while unread and len(runs) < _MOST_RUNS:
        read = _read(link, unread.pop(0)) if runs else root
        if runs and not read.facts.ending:  # a child's use reaches its parent's log only when it ends
            used += read.facts.used
        runs[read.facts.run_id] = {"status": read.facts.status, "steps": _steps(read)}
        unread += {child: None for step in read.facts.steps.values() for child in step.children}
        unread = [each for each in unread if each not in runs]
    until_ms = facts.last.at_ms if facts.ending else root.now_ms
    return {
        "run": replace(status, state={}, steps=()),
        "ended": status.ended,
        "task": root.masked[0].data["task"],
        "parent": facts.spec.parent,
        "tenant": facts.spec.tenant,
        "priority": facts.spec.priority,
        "seq": facts.last.seq,
        "created_ms": facts.created_ms,
        "until_ms": until_ms,
        "budget": _budget(link, facts, {**used, "wall_ms": facts.elapsed_ms(until_ms)}),
        "layers": _layers(_workflow(link, facts)),
        "runs": runs,
        "files": [{"path": path, "bytes": ref.size} for path, ref in sorted(facts.files.current().items())],
        "webhook": link.store.webhooks.state(handle.run_id),
    }


def step_detail(handle: RunHandle, step_id: str) -> Json:
    link, read = handle._link, _read(handle._link, handle.run_id)
    step = read.facts.steps.get(step_id)
    if step is None:
        raise InvalidInput(f"The step {step_id} has not been scheduled yet.")
    own = [event for event in read.masked if event.data.get("step") == step_id]
    tools = [event.data for event in own if event.kind == Kind.TOOL_CALLED]
    workflow = _workflow(link, read.facts)
    shown = Run(read.facts, workflow).state_shown_to(step) if workflow and step.state_seq else {}
    told: Json = {"input": step.spec.input, "state": shown, "tool_calls": []}
    for call in tools[-_MOST_CALLS:]:
        record = link.store.records.get(handle.run_id, call["call"]) or {}
        told["tool_calls"].append({**call, "output": record.get("envelope", {}).get("data")})
    if step.outcome:
        told |= {"output": step.outcome.output, "raw": step.outcome.raw}
    return {
        **_masked(read, step, told),
        "earlier_tool_calls": max(0, len(tools) - _MOST_CALLS),
        "model_calls": [event.data for event in own if event.kind == Kind.MODEL_CALLED],
    }


def _read(link: Link, run_id: str) -> _Read:
    tail = link.store.log.read(run_id)
    facts = fold(run_id, tail.events)
    mask = Mask(facts.spec.private)
    mask.learn(tail.events)
    return _Read(facts, [mask.event(event) for event in tail.events], mask, tail.now_ms)


def _masked(read: _Read, step: Step, more: Json) -> Json:
    data: Json = {"step": step.spec.id, "status": step.status, "reason": step.reason, "message": step.message}
    data |= {"kind": step.spec.kind, "children": list(dict.fromkeys(step.children))}
    return read.mask.event(Event(0, 0, Kind.STEP_SETTLED, {**data, "attempts": step.attempts, **more})).data


def _steps(read: _Read) -> list[Json]:
    timeline, tokens = spans(read.masked), Counter[str]()
    for event in read.masked:
        if event.kind == Kind.MODEL_CALLED:
            tokens[event.data["step"]] += event.data["tokens"]
    return [
        {
            **_masked(read, step, {"node": step.spec.node, "tokens": tokens[step.spec.id]}),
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
        return part_of(link.runs.workflow(facts.spec.bundle), facts.spec.part, link.settings.limits)
    except InvalidInput:  # the log can be shown without it
        return None


def _layers(workflow: Workflow | None) -> list[list[Json]]:
    found = layers(workflow.nodes) if workflow else []
    return [[{"id": node.id, "after": parents(node)} for node in layer] for layer in found]
