"""What a step is given, and how it fails."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn, Protocol

from awp_celery.definition.models.context_budget import ContextBudget
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.runlog.events import UNTRUSTED, Outcome, RunSpec, StepSpec
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.privacy import Privacy
from awp_celery.settings import Settings
from awp_celery.store.leases import Lease, LeaseGone
from awp_celery.store.store import Store

if TYPE_CHECKING:
    from awp_celery.telemetry.spans import StepSpan

# An added node is shown this much of each dependency's result.
_CLIPPED = ContextBudget(total_chars=8000, min_per_entry=8000, preview_chars=8000)


class StepFailure(Exception):
    """`error_class` is AWP's name for the kind of error, for the retry policy. None: a retry cannot help."""

    def __init__(self, outcome: Outcome, error_class: str | None) -> None:
        super().__init__(outcome.message)
        self.outcome = outcome
        self.error_class = error_class


def failure(
    reason: str, message: str, error_class: str | None = None, *, resumes: bool | None = None
) -> StepFailure:
    return StepFailure(Outcome("failed", reason, message, resumes=resumes), error_class)


def cut_short(reason: str, message: str) -> StepFailure:
    """For what only a person can mend, such as a spent cap. `retry` then goes on from the journal."""
    return StepFailure(Outcome("failed", reason, message, resumes=True, blocks=True), None)


class StepClock:
    """Runs only while the step works: not in a queue, a wait, a replay, or a Redis outage."""

    def __init__(self, limit_seconds: float, worked_ms: int) -> None:
        self.limit_seconds = limit_seconds
        self._origin = time.monotonic() - worked_ms / 1000
        self._paused_at: float | None = None
        # During a replay, the time worked before it. The clock then times only the present stretch of the replay.
        self._before_replay_ms: int | None = None

    @property
    def worked_ms(self) -> int:
        return self._running_ms if self._before_replay_ms is None else self._before_replay_ms

    @property
    def seconds_left(self) -> float:
        return self.limit_seconds - self._running_ms / 1000

    @property
    def _running_ms(self) -> int:
        return round(((self._paused_at or time.monotonic()) - self._origin) * 1000)

    def begin_replay(self) -> None:
        self._before_replay_ms = self.worked_ms
        self._origin = time.monotonic()

    def note_replayed_call(self) -> None:
        """Each stretch between two calls has the whole limit, so that a replay which hangs still ends."""
        if self._before_replay_ms is not None:
            self._origin = time.monotonic()

    def end_replay(self) -> None:
        if self._before_replay_ms is not None:
            self._origin = time.monotonic() - self._before_replay_ms / 1000
            self._before_replay_ms = None

    def forgive(self, milliseconds: int) -> None:
        self._origin += milliseconds / 1000

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._paused_at = time.monotonic()
        try:
            yield
        finally:
            self._origin += time.monotonic() - self._paused_at
            self._paused_at = None

    def timed_out(self) -> StepFailure:
        message = (
            f"It did not finish within {self.limit_seconds:g} s. "
            "Raise its timeout in the workflow, or scale every timeout with AWP_TIMEOUT_FACTOR."
        )
        return failure("timeout", message, "timeout")


class Flag(Protocol):
    def is_set(self) -> bool: ...


@dataclass(slots=True)
class StepContext:
    run: RunSpec
    workflow: Workflow
    spec: StepSpec
    # What this step may see of the state as it was when the step was scheduled, so a replay sees the same.
    state: Json
    files: Mapping[str, FileRef | None]
    needs_prices: bool
    # The resources on which this run, or one further out, has a cap.
    capped: frozenset[str]
    lease: Lease
    store: Store
    settings: Settings
    clock: StepClock
    # Fires when the lease is lost.
    interrupt: Interrupt
    # Set when the worker is shutting down.
    draining: Flag
    warnings: list[str] = field(default_factory=list)
    span: "StepSpan | None" = None
    # The child runs that this generation had started when the step was claimed.
    children: Sequence[str] = ()
    # Of this step, its stand-in and its repairs: those that a worker of format 1 has had.
    format1_steps: Sequence[str] = ()
    # The run's warnings, and whether it had paid for a model call, when the step was claimed.
    run_warnings: frozenset[str] = frozenset()
    run_has_spent: bool = False

    @property
    def node(self) -> Node:
        assert self.spec.node is not None
        return self.workflow.nodes[self.spec.node]

    @property
    def has_dollar_cap(self) -> bool:
        """Declared or by default, of this run or of one further out."""
        return self.needs_prices or "micro_usd" in self.capped

    @property
    def lent(self) -> Json:
        """For an added or spawned agent, what it has from its submitter."""
        lent: Json = self.spec.input["added"]["lent"] if self.spec.kind == "added" else {}
        return lent

    @property
    def is_spawned(self) -> bool:
        return [node["id"] for node in self.run.seeds.get("nodes", ())] == [self.spec.id]

    @property
    def quarantined(self) -> bool:
        if self.spec.kind == "added":
            return bool(
                self.run.quarantined or self.lent["quarantined"] or self.spec.input["added"].get("untrusted")
            )
        return self.run.quarantined or (self.spec.node is not None and self.node.untrusted)

    def labelled(self, value: Any) -> Any:
        return {**value, UNTRUSTED: True} if self.quarantined and isinstance(value, dict) else value

    @property
    def privacy(self) -> Privacy:
        return Privacy(self.run.private)

    @property
    def result_names(self) -> list[str]:
        """The state entries that this step's result may be kept under."""
        if node := self.spec.node:
            return [node, self.workflow.agents[node].id] if node in self.workflow.agents else [node]
        return ["delegation_loop" if self.spec.kind == "manager" else self.spec.name]

    @property
    def context_budget(self) -> ContextBudget:
        if self.spec.kind == "added" and "results" in self.spec.input:
            return _CLIPPED
        return (self.workflow.loop or self.workflow.manifest.orchestration).context_budget

    def wait(self, seconds: float, reason: str, message: str) -> NoReturn:
        """Give up the slot. The step later runs again from the top, answered from the journal."""
        with self.clock.paused():
            self.store.leases.wait(self.lease, seconds, reason, message, self.clock.worked_ms)
        raise LeaseGone

    def check_may_continue(self) -> None:
        if self.interrupt.fired:
            raise LeaseGone
        if self.clock.seconds_left <= 0:
            raise self.clock.timed_out()
