"""What a client is told about a run."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from awp_celery.engine.caps import MICRO, named
from awp_celery.runlog.events import Event, without
from awp_celery.runlog.fold import Facts, Step
from awp_celery.runlog.kinds import kind_of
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
    id: str  # unique in the run, unlike a worker's name
    child_runs: tuple[str, ...]  # the ids of the runs it started, which can be read like any other
    raw: str | None  # the reply that was refused as invalid_output


@dataclass(frozen=True, slots=True, kw_only=True)
class Waiting:
    """Something that a step of the run, or of a run below it, waits for."""

    step: str
    reason: str  # signal, approval, timer or outage
    message: str
    signal: str | None  # the name to send
    details: dict[str, Any]  # an approval's `tool` and `arguments`, a loop's `question`, an outage's `model`


@dataclass(frozen=True, slots=True, kw_only=True)
class Usage:
    tokens: int
    estimated_tokens: int  # the part of `tokens` that is a reservation, because the bill is not known
    cost_usd: float | None  # None unless every call had a price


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
    files: tuple[str, ...]  # the paths of those it has made or changed
    warnings: tuple[str, ...]
    # Those in force, under the names that `submit` and `retry` take.
    caps: dict[str, float] = field(default_factory=dict)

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
    sender: str  # `agent@run` for an agent of another run in the tree
    recipient: str
    channel: str
    type: str
    content: Any
    failures: int
    reason: str  # given with the last nack


def instant(milliseconds: int) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


def describe_event(event: Event) -> RunEvent:
    return RunEvent(seq=event.seq, at=instant(event.at_ms), kind=event.kind, data=without(event.data, "key"))


def describe_run(facts: Facts, descendants: Iterable[Facts] = ()) -> RunResult:
    used, ending = facts.used, facts.ending or facts.stopping
    listed = [step for step in facts.steps.values() if kind_of(step.spec).is_listed]
    priced = used["priced_calls"] and not used["unpriced_calls"]
    return RunResult(
        run_id=facts.run_id,
        workflow=facts.spec.workflow,
        status=facts.status,
        reason=ending.reason if ending else None,
        message=ending.message if ending else None,
        state=facts.state(),
        steps=tuple(_describe_step(step) for step in sorted(listed, key=lambda step: step.spec.order)),
        waiting=tuple(wait for each in (facts, *descendants) for wait in _waits(each)),
        usage=Usage(
            tokens=used["tokens"],
            estimated_tokens=used["estimated_tokens"],
            cost_usd=used["micro_usd"] / MICRO if priced else None,
        ),
        files=tuple(facts.files.made()),
        warnings=tuple(each for each in facts.warnings if not ending or each != ending.message),
        caps=named(facts.budget),
    )


def needed_queues(facts: Facts) -> Iterator[tuple[str, str]]:
    """The queues that the run cannot go on without, each with what needs it."""
    if facts.status in (*ENDED, "suspended"):
        return
    for step in sorted((facts.steps[name] for name in facts.open_steps), key=lambda step: step.spec.order):
        yield step.spec.queue or facts.spec.queue, f"step {step.spec.id}"
    if not facts.open_steps:
        yield facts.spec.queue, "the run"


def _waits(facts: Facts) -> Iterator[Waiting]:
    outages: set[str | None] = set()
    for step in sorted((facts.steps[name] for name in facts.open_steps), key=lambda step: step.spec.order):
        # A workflow's own rate limits have the same reason as a provider's 429, but no details.
        is_outage = step.reason in (Reason.OUTAGE, Reason.RATE_LIMITED) and step.details is not None
        if step.status != "waiting" or (is_outage and step.message in outages):
            continue
        if is_outage:  # Each is listed once, under the first of the steps that wait for it.
            outages.add(step.message)
        if is_outage or step.reason in (Reason.SIGNAL, Reason.APPROVAL, Reason.TIMER):
            details = json.loads(step.details or "{}")
            signal = details.pop("signal", None)
            yield Waiting(
                step=step.spec.id,
                reason="outage" if is_outage else str(step.reason),
                message=step.message or "",
                signal=signal,
                details=details,
            )


def _describe_step(step: Step) -> StepResult:
    return StepResult(
        name=step.spec.name,
        status=step.status,
        reason=step.reason,
        attempts=step.attempts,
        message=step.message,
        id=step.spec.id,
        child_runs=tuple(dict.fromkeys(step.children)),
        raw=step.outcome.raw if step.outcome else None,
    )
