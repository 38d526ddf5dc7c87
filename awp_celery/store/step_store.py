"""The store as one step uses it while it holds its lease.

Steps and their tools reach Redis through this handle alone. It supplies the lease, so that a step cannot write for
another, and it stops the step's clock for every call, so that a slow or absent Redis uses up none of its timeout.
A call that has to wait parks the step and raises `Parked`. Any write raises `LeaseGone` once the lease is lost.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Concatenate, NoReturn, ParamSpec, Protocol, TypeVar

from awp_celery.runlog.events import Event, Outcome
from awp_celery.store.children import Child, SpawnRefusal, SpawnTerms
from awp_celery.store.inboxes import Mailbox
from awp_celery.store.journal import Admission, Effect, Quote, ToolAdmission
from awp_celery.store.leases import Lease, Parked
from awp_celery.store.store import Store
from awp_celery.store.throttles import Breaker, CallTerms, Limiter
from awp_celery.store.wakeups import Wait, Woken

Arguments = ParamSpec("Arguments")
First = TypeVar("First")
Result = TypeVar("Result")


class Clock(Protocol):
    """What the handle needs of the clock that times a step."""

    @property
    def worked_ms(self) -> int: ...

    def paused(self) -> AbstractContextManager[None]: ...


class StepStore:
    """Each attribute is a method of a part of `Store`, which describes it, with its first argument supplied."""

    def __init__(self, store: Store, lease: Lease, clock: Clock) -> None:
        self.lease = lease
        self._store = store
        self._clock = clock
        bind, off_clock, run_id = self._bind, self._off_clock, lease.run

        # The lease.
        self.settle = bind(store.leases.settle, lease)
        self._retry = bind(store.leases.retry, lease)
        self._start_afresh = bind(store.leases.start_afresh, lease)

        # The journal.
        self.record = bind(store.journal.put, lease)
        self.finish_call = bind(store.journal.finish_call, lease)
        self.note_spent = bind(store.journal.note_spent, lease)
        self.records_of_generation = bind(store.journal.of_generation, lease)
        self.records_of_step = bind(store.journal.scan, run_id)
        self.read_record = off_clock(store.journal.get)
        self.effects = bind(store.journal.effects, run_id)
        self.blob = bind(store.journal.blob, run_id)

        # The run's budget, and the agents that the step adds or spawns.
        self.free_budget = bind(store.ledger.free, run_id)
        self.add_nodes = bind(store.teams.add_nodes, lease)
        self.tell_child = bind(store.teams.tell_child, lease)
        self.tell_parent = bind(store.teams.tell_parent, lease)
        self.read_steering = bind(store.teams.read_steering, lease)
        self.poll_wakeup = bind(store.wakeups.poll, lease)
        self.locate_inbox = bind(store.inboxes.locate, run_id)

        # What the steps of a run share.
        self.post = bind(store.board.post, lease)
        self.posts = bind(store.board.posts, run_id)
        self.digest = bind(store.board.digest, run_id)
        self.digests = bind(store.board.digests, run_id)
        self.skill = bind(store.board.skill, run_id)
        self.skill_names = bind(store.board.skill_names, run_id)
        self.register_tool = bind(store.generated.register, lease)
        self.remove_tool = bind(store.generated.remove, lease)
        self.note_code_shape = bind(store.generated.note_shape, lease)
        self.generated_tools = bind(store.generated.specs, run_id)

        # What outlasts the run.
        self.append_memory = bind(store.memories.append, lease)
        self.long_term_memory = off_clock(store.memories.long_term)
        self.daily_log = off_clock(store.memories.log)
        self.days_with_a_log = off_clock(store.memories.days)
        self.curate = bind(store.curated.merge, lease)
        self.curated_notes = off_clock(store.curated.newest)

    def events_of(self, run_id: str) -> list[Event]:
        with self._clock.paused():
            return self._store.log.read(run_id).events

    def mailbox(self, agent: str, page_bytes: int) -> Mailbox:
        return self._store.inboxes.of(self.lease, agent, page_bytes, self._clock.paused)

    # The calls below may park the step, so each tells the store how long the step has worked.

    def admit(self, limiters: Iterable[Limiter], breaker: Breaker | None) -> int | None:
        with self._clock.paused():
            return self._store.throttles.admit(self.lease, limiters, breaker, self._clock.worked_ms)

    def begin_call(
        self, call_id: str, quote: Quote, limiters: Iterable[Limiter] = (), terms: CallTerms | None = None
    ) -> Admission:
        with self._clock.paused():
            worked_ms = self._clock.worked_ms
            return self._store.journal.begin_call(self.lease, call_id, quote, worked_ms, limiters, terms)

    def begin_tool(
        self,
        call_id: str,
        tool: str,
        limiters: Iterable[Limiter],
        *,
        stays: bool,
        owned_effect: tuple[str, Effect] | None,
    ) -> ToolAdmission:
        with self._clock.paused():
            worked_ms = self._clock.worked_ms
            return self._store.journal.begin_tool(
                self.lease, call_id, tool, limiters, worked_ms, stays=stays, owned_effect=owned_effect
            )

    def spawn_child(self, child: Child) -> str | None:
        with self._clock.paused():
            return self._store.children.spawn(self.lease, child, self._clock.worked_ms)

    def spawn_agents(self, child: Child, terms: SpawnTerms) -> SpawnRefusal | None:
        with self._clock.paused():
            return self._store.children.spawn_agents(self.lease, child, terms, self._clock.worked_ms)

    def take_wakeup(self, call_id: str, wait: Wait) -> Woken:
        with self._clock.paused():
            return self._store.wakeups.take(self.lease, call_id, wait, self._clock.worked_ms)

    def park(self, seconds: float, reason: str, message: str) -> NoReturn:
        """Give up the slot for a time. The step then goes on from its journal, on any worker."""
        with self._clock.paused():
            self._store.leases.wait(self.lease, seconds, reason, message, self._clock.worked_ms)
        raise Parked

    def park_for_retry(self, seconds: float, failure: Outcome) -> NoReturn:
        """End this attempt as failed, and have the next one start after a delay."""
        self._retry(seconds, failure)
        raise Parked

    def start_afresh(self, failure: Outcome) -> NoReturn:
        """Give up the slot, and have the same attempt go on at once with an empty journal."""
        self._start_afresh(failure)
        raise Parked

    def _bind(
        self, method: Callable[Concatenate[First, Arguments], Result], first: First
    ) -> Callable[Arguments, Result]:
        clock = self._clock

        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with clock.paused():
                return method(first, *args, **kwargs)

        return call

    def _off_clock(self, method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        clock = self._clock

        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with clock.paused():
                return method(*args, **kwargs)

        return call
