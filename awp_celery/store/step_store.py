"""The store as one step uses it while it holds its lease.

Steps and their tools reach Redis through this handle alone. It supplies the lease, so that a step cannot write for
another, and it stops the step's clock for every call, so that a slow or absent Redis uses up none of its timeout.
A call that has to wait parks the step and raises `Parked`. Any write raises `LeaseGone` once the lease is lost.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Concatenate, Generic, NoReturn, ParamSpec, Protocol, TypeVar

from awp_celery.runlog.events import Event, Outcome
from awp_celery.store.children import Child, SpawnRefusal, SpawnTerms
from awp_celery.store.inboxes import Mailbox
from awp_celery.store.journal import Admission, Effect, Quote, ToolAdmission
from awp_celery.store.leases import Lease, Parked
from awp_celery.store.store import Store
from awp_celery.store.throttles import Breaker, CallTerms, Limiter
from awp_celery.store.wakeups import Wait, Woken

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Clock(Protocol):
    """What the handle needs of the clock that times a step."""

    @property
    def worked_ms(self) -> int: ...

    def paused(self) -> AbstractContextManager[None]: ...


class _Method(Generic[Arguments, Result]):
    """A method of the store, as an attribute of `StepStore`.

    It is bound only when it is used, since a handle is made for every step and most steps use few of its methods.
    """

    def __init__(self, bind: Callable[[Store, Lease], Callable[Arguments, Result]]) -> None:
        self._bind = bind

    def __get__(self, handle: "StepStore", owner: type) -> Callable[Arguments, Result]:
        method = self._bind(handle._store, handle.lease)

        def off_the_clock(*args: Any, **kwargs: Any) -> Any:
            with handle._clock.paused():
                return method(*args, **kwargs)

        return off_the_clock


def _under_lease(
    find: Callable[[Store], Callable[Concatenate[Lease, Arguments], Result]],
) -> _Method[Arguments, Result]:
    """For a method whose first argument is the step's lease."""
    return _Method(lambda store, lease: partial(find(store), lease))


def _of_own_run(
    find: Callable[[Store], Callable[Concatenate[str, Arguments], Result]],
) -> _Method[Arguments, Result]:
    """For a method whose first argument is the id of the step's run."""
    return _Method(lambda store, lease: partial(find(store), lease.run))


def _as_it_is(find: Callable[[Store], Callable[Arguments, Result]]) -> _Method[Arguments, Result]:
    """For a method that is given all of its arguments by the step."""
    return _Method(lambda store, lease: find(store))


class StepStore:
    """Each attribute stands for a method of a part of `Store`, whose docstring describes it."""

    def __init__(self, store: Store, lease: Lease, clock: Clock) -> None:
        self.lease = lease
        self._store = store
        self._clock = clock

    # The lease.
    settle = _under_lease(lambda store: store.leases.settle)
    _retry = _under_lease(lambda store: store.leases.retry)
    _start_afresh = _under_lease(lambda store: store.leases.start_afresh)

    # The journal.
    record = _under_lease(lambda store: store.journal.put)
    note_printed = _under_lease(lambda store: store.journal.note_printed)
    finish_call = _under_lease(lambda store: store.journal.finish_call)
    release_call = _under_lease(lambda store: store.journal.release_call)
    note_spent = _under_lease(lambda store: store.journal.note_spent)
    records_of_generation = _under_lease(lambda store: store.journal.of_generation)
    records_of_step = _of_own_run(lambda store: store.journal.scan)
    read_record = _as_it_is(lambda store: store.journal.get)
    effects = _of_own_run(lambda store: store.journal.effects)
    blob = _of_own_run(lambda store: store.journal.blob)

    # The text that its models are writing.
    open_live = _as_it_is(lambda store: store.live.open)
    close_live = _as_it_is(lambda store: store.live.close)

    # The run's budget, and the agents that the step adds or spawns.
    free_budget = _of_own_run(lambda store: store.ledger.free)
    add_nodes = _under_lease(lambda store: store.teams.add_nodes)
    tell_child = _under_lease(lambda store: store.teams.tell_child)
    tell_parent = _under_lease(lambda store: store.teams.tell_parent)
    read_steering = _under_lease(lambda store: store.teams.read_steering)
    poll_wakeup = _under_lease(lambda store: store.wakeups.poll)
    locate_inbox = _of_own_run(lambda store: store.inboxes.locate)

    # What the steps of a run share.
    post = _under_lease(lambda store: store.board.post)
    posts = _of_own_run(lambda store: store.board.posts)
    digest = _of_own_run(lambda store: store.board.digest)
    digests = _of_own_run(lambda store: store.board.digests)
    skill = _of_own_run(lambda store: store.board.skill)
    skill_names = _of_own_run(lambda store: store.board.skill_names)
    register_tool = _under_lease(lambda store: store.generated.register)
    remove_tool = _under_lease(lambda store: store.generated.remove)
    note_code_shape = _under_lease(lambda store: store.generated.note_shape)
    generated_tools = _of_own_run(lambda store: store.generated.specs)

    # What outlasts the run.
    append_memory = _under_lease(lambda store: store.memories.append)
    long_term_memory = _as_it_is(lambda store: store.memories.long_term)
    daily_log = _as_it_is(lambda store: store.memories.log)
    days_with_a_log = _as_it_is(lambda store: store.memories.days)
    curate = _under_lease(lambda store: store.curated.merge)
    curated_notes = _as_it_is(lambda store: store.curated.newest)
    active_prompts = _as_it_is(lambda store: store.artifacts.active)
    add_prompt = _under_lease(lambda store: store.artifacts.add)
    activate_prompt = _under_lease(lambda store: store.artifacts.activate)
    note_epoch = _under_lease(lambda store: store.artifacts.note_epoch)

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
