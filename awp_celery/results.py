"""What a client is told about a run."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from awp_celery.engine.caps import MICRO, named
from awp_celery.runlog.artifacts import versions_of
from awp_celery.runlog.events import Event, RunSpec, without
from awp_celery.runlog.fold import Facts, Step
from awp_celery.runlog.kinds import kind_of
from awp_celery.runlog.loss import Loss, loss_of
from awp_celery.runlog.outlines import values_of
from awp_celery.runlog.reasons import Reason

ENDED = ("complete", "partial", "failed", "cancelled")
STATUSES = ("pending", "running", "suspended", *ENDED)


@dataclass(frozen=True, slots=True, kw_only=True)
class StepResult:
    name: str
    status: str  # queued, running, waiting, complete, failed, cancelled or skipped
    reason: str | None
    attempts: int
    message: str | None
    # This is unique in the run, unlike a delegate's name.
    id: str
    # The ids of the runs that it started, which can be read like any other.
    child_runs: tuple[str, ...]
    # The reply that was refused, if the reason is invalid_output.
    raw: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Waiting:
    """Something that a step of the run, or of a run below it, waits for."""

    step: str
    reason: str  # signal, approval, timer or outage
    message: str
    # The name of the signal that would end the wait.
    signal: str | None
    # An approval has `tool` and `arguments`, a loop has its `question`, and an outage has its `model`.
    details: dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class Usage:
    tokens: int
    # The part of `tokens` that is a reservation, because the bill is not known.
    estimated_tokens: int
    # This is None unless every call had a price.
    cost_usd: float | None


@dataclass(frozen=True, slots=True, kw_only=True)
class RunResult:
    run_id: str
    workflow: str
    status: str  # pending, running, suspended, complete, partial, failed or cancelled
    reason: str | None
    message: str | None
    state: dict[str, Any]
    steps: tuple[StepResult, ...]
    waiting: tuple[Waiting, ...]
    usage: Usage
    # The paths of the files that the run has made or changed.
    files: tuple[str, ...]
    warnings: tuple[str, ...]
    # The caps in force, under the names that `submit` and `retry` take.
    caps: dict[str, float] = field(default_factory=dict)
    # How well the run went, once it has ended. A run of `refine` or `optimize` has none: its child runs do.
    loss: Loss | None = None
    # If it uses a suite's prompts: `suite`, and under `versions` the one of each artifact that it is pinned to.
    prompts: dict[str, Any] | None = None

    @property
    def ended(self) -> bool:
        return self.status in ENDED

    def to_json(self) -> dict[str, Any]:
        return dict(json.loads(json.dumps(asdict(self))))


@dataclass(frozen=True, slots=True, kw_only=True)
class RunEvent:
    seq: int
    at: datetime
    kind: str
    data: dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class RunSummary:
    run_id: str
    workflow: str
    status: str
    created: datetime
    tenant: str | None
    priority: str


@dataclass(frozen=True, slots=True, kw_only=True)
class DeadLetter:
    """A message that its recipient nacked too often."""

    id: str
    sent: datetime
    # An agent of another run in the tree is named as `agent@run`.
    sender: str
    recipient: str
    channel: str
    type: str
    content: Any
    failures: int
    # The reason that was given with the last nack.
    reason: str


def instant(milliseconds: int) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


def describe_event(event: Event) -> RunEvent:
    return RunEvent(seq=event.seq, at=instant(event.at_ms), kind=event.kind, data=without(event.data, "key"))


def describe_run(facts: Facts, descendants: Iterable[Facts] = (), *, values: bool = True) -> RunResult:
    """The run as a caller sees it. `descendants` are the open runs below it, whose waits are listed with its own.

    Without `values`, the state and the refused replies are left out, and so are not read.
    """
    ending = facts.ending or facts.stopping
    reason = ending.reason if ending else None
    message = ending.message if ending else None
    listed = in_task_order(step for step in facts.steps.values() if kind_of(step.spec).is_listed)
    raws = values_of(step.outcome.raw if values and step.outcome else None for step in listed)
    waiting: list[Waiting] = []
    for run in (facts, *descendants):
        waiting += _waits(run)
    return RunResult(
        run_id=facts.run_id,
        workflow=facts.spec.workflow,
        status=facts.status,
        reason=reason,
        message=message,
        state=facts.state() if values else {},
        steps=tuple(map(_describe_step, listed, raws)),
        waiting=tuple(waiting),
        usage=_usage(facts),
        files=tuple(facts.files.made()),
        warnings=tuple(warning for warning in facts.warnings if warning != message),
        caps=named(facts.budget),
        loss=loss_of(facts) if facts.ending and not facts.spec.improve else None,
        prompts=_prompts(facts.spec),
    )


def _prompts(run: RunSpec) -> dict[str, Any] | None:
    # Each epoch of `optimize` has prompts of its own, which its state tells.
    is_optimizing = run.improve is not None and run.improve["kind"] == "optimize"
    if run.prompts_suite is None or is_optimizing:
        return None
    return {"suite": run.prompts_suite, "versions": versions_of(run.prompts)}


def _usage(facts: Facts) -> Usage:
    used = facts.used
    cost_usd = None if facts.cost_micro_usd is None else facts.cost_micro_usd / MICRO
    return Usage(tokens=used["tokens"], estimated_tokens=used["estimated_tokens"], cost_usd=cost_usd)


def in_task_order(steps: Iterable[Step]) -> list[Step]:
    return sorted(steps, key=lambda step: step.spec.order)


def _open_steps(facts: Facts) -> list[Step]:
    return in_task_order(facts.steps[step_id] for step_id in facts.open_steps)


def needed_queues(facts: Facts) -> Iterator[tuple[str, str]]:
    """The queues that the run cannot go on without, each with what needs it."""
    if facts.status in (*ENDED, "suspended"):
        return
    for step in _open_steps(facts):
        yield step.spec.queue or facts.spec.queue, f"step {step.spec.id}"
    if not facts.open_steps:
        yield facts.spec.queue, "the run"


def _waits(facts: Facts) -> Iterator[Waiting]:
    """The run's waits for something outside it. An outage is listed once, under the first step that waits for it."""
    listed_outages: set[str | None] = set()
    for step in _open_steps(facts):
        if step.status != "waiting":
            continue
        if step.reason in (Reason.SIGNAL, Reason.APPROVAL, Reason.TIMER):
            yield _describe_wait(step, str(step.reason))
        elif _waits_for_provider(step) and step.message not in listed_outages:
            listed_outages.add(step.message)
            yield _describe_wait(step, Reason.OUTAGE.value)


def _waits_for_provider(step: Step) -> bool:
    # A workflow's own throttles have the same reason as a provider's 429, but no details.
    return step.reason in (Reason.OUTAGE, Reason.RATE_LIMITED) and step.details is not None


def _describe_wait(step: Step, reason: str) -> Waiting:
    details = json.loads(step.details or "{}")
    signal = details.pop("signal", None)
    return Waiting(
        step=step.spec.id, reason=reason, message=step.message or "", signal=signal, details=details
    )


def _describe_step(step: Step, raw: str | None) -> StepResult:
    return StepResult(
        name=step.spec.name,
        status=step.status,
        reason=step.reason,
        attempts=step.attempts,
        message=step.message,
        id=step.spec.id,
        child_runs=tuple(dict.fromkeys(step.children)),
        raw=raw,
    )
