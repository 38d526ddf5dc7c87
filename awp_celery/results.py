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
    """How one node, or one agent that a manager started, stands or has ended."""

    name: str
    """The name of the node or the agent."""
    status: str
    """It is `queued`, `running`, `waiting`, `complete`, `failed`, `cancelled` or `skipped`."""
    reason: str | None
    """A fixed word for why it waits or did not simply complete, such as `timeout`."""
    attempts: int
    """How many attempts it has begun."""
    message: str | None
    """The details of the reason, for a person."""
    id: str
    """The step's id. It is unique in the run, which a name need not be."""
    child_runs: tuple[str, ...]
    """The ids of the runs that it started, which can be read like any other."""
    raw: str | None
    """The reply that was refused, if the reason is `invalid_output`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Waiting:
    """Something that a step of the run, or of a run below it, waits for."""

    step: str
    """The id of the step that waits."""
    reason: str
    """It is `signal`, `approval`, `timer` or `outage`."""
    message: str
    """What it waits for, in words for a person."""
    signal: str | None
    """The name of the signal that would end the wait."""
    details: dict[str, Any]
    """An approval has `tool` and `arguments`, a loop has its `question`, and an outage has its `model`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Usage:
    """What a run has spent on model calls."""

    tokens: int
    """The input and output tokens together."""
    estimated_tokens: int
    """The part of `tokens` that is an upper bound, because the bill is not known."""
    cost_usd: float | None
    """The cost in dollars. There is none unless every call had a price."""


@dataclass(frozen=True, slots=True, kw_only=True)
class RunResult:
    """A run as it stands, or as it ended."""

    run_id: str
    """The run's id."""
    workflow: str
    """The workflow's name."""
    status: str
    """It is `pending` until a step starts, and then `running`. It is `suspended` while it only waits for a signal,
    an approval or a timer. It ends `complete` if all that was meant to run succeeded, `partial` if some work
    succeeded and some failed or met a limit, `cancelled` if someone cancelled it, and otherwise `failed`.
    """
    reason: str | None
    """A fixed word for why it did not complete, such as `budget_exhausted`."""
    message: str | None
    """The details of the reason, for a person."""
    state: dict[str, Any]
    """The task, the starting values, and each node's result under the node's name."""
    steps: tuple[StepResult, ...]
    """Its nodes, and the agents that a manager started, in task order. A manager's turns are only in the events."""
    waiting: tuple[Waiting, ...]
    """What it and its child runs wait for now."""
    usage: Usage
    """The tokens and dollars that it has spent."""
    files: tuple[str, ...]
    """The paths of the files that the run has made or changed."""
    warnings: tuple[str, ...]
    """What went wrong or looked doubtful without ending the run."""
    caps: dict[str, float] = field(default_factory=dict)
    """The caps in force, under the names that `submit` and `retry` take."""
    loss: Loss | None = None
    """How well the run went, once it has ended. A run of `refine` or `optimize` has none: its child runs do."""
    prompts: dict[str, Any] | None = None
    """If it uses a suite's prompts, this has the `suite`, and under `versions` the version of each prompt."""

    @property
    def ended(self) -> bool:
        """Whether the status is `complete`, `partial`, `failed` or `cancelled`."""
        return self.status in ENDED

    def to_json(self) -> dict[str, Any]:
        """The result as plain JSON values, as `--json` prints it."""
        return dict(json.loads(json.dumps(asdict(self))))


@dataclass(frozen=True, slots=True, kw_only=True)
class RunEvent:
    """One entry of a run's log."""

    seq: int
    """Its number in the log. A later event has a higher one."""
    at: datetime
    """When it was written, in UTC by Redis's clock."""
    kind: str
    """What happened, such as `step.started`."""
    data: dict[str, Any]
    """The details, whose fields depend on the kind."""


@dataclass(frozen=True, slots=True, kw_only=True)
class RunSummary:
    """One run in a list of runs."""

    run_id: str
    """The run's id."""
    workflow: str
    """The workflow's name."""
    status: str
    """Its status, as in `RunResult`."""
    created: datetime
    """When it was submitted, in UTC."""
    tenant: str | None
    """The tenant that it was submitted for, if any."""
    priority: str
    """It is `high`, `normal` or `low`."""


@dataclass(frozen=True, slots=True, kw_only=True)
class DeadLetter:
    """A message that its recipient gave up on, by calling `nack` on it too often."""

    id: str
    """The message's id."""
    sent: datetime
    """When it was sent."""
    sender: str
    """The agent that sent it. An agent of another run in the tree is named as `agent@run`."""
    recipient: str
    """The agent that gave up on it."""
    channel: str
    """The channel that it was sent on."""
    type: str
    """The type that its sender gave it."""
    content: Any
    """What it carried, which is any JSON value."""
    failures: int
    """How often `nack` was called on it."""
    reason: str
    """The reason that was given with the last nack."""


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
