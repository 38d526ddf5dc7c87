"""Advances runs: it folds a run's log, asks the engine what comes next, and appends that to the log.

Any process may advance any run, at any time and any number of times. The store refuses a decision that was made
without having seen the one before it, and the process that lost then folds the winner's events and decides again.

An append that schedules steps gives back their task messages. `celery_app/dispatch.py` publishes those, and
`runner.py` asks for the next advance when a step has settled.

Folded runs are cached in the process, so that an advance reads only the events that are new. The cache may be behind,
or hold events that a failover of Redis has taken back, and both are noticed. It is never the only copy of anything.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING

from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.run import RunEngine
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.runlog.events import Decision, Event, Kind
from awp_celery.runlog.fold import Facts
from awp_celery.store.connection import TaskMessage
from awp_celery.store.leases import Lease
from awp_celery.store.log import HeldByOlder, Reading, RolledBack
from awp_celery.store.store import Store

if TYPE_CHECKING:
    from awp_celery.telemetry.spans import Spans

_CACHED_RUNS = 512
_CACHED_WORKFLOWS = 32


@dataclass(slots=True)
class _Entry:
    """One run in the cache. Only the thread that holds `lock` may fold events into it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    run: RunEngine | None = None
    # How many advances have been asked for, and how many of those the latest read of the log came after.
    asked: int = 0
    answered: int = 0

    @property
    def last_event(self) -> Event | None:
        run = self.run  # It is read once, because a caller need not hold the lock.
        return run.facts.last if run else None


class Coordinator:
    """Advances runs, and keeps those that this process has seen lately folded. Its threads share one."""

    def __init__(self, store: Store, limits: Limits, spans: "Spans | None" = None) -> None:
        self.spans = spans
        self._store = store
        self._limits = limits
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self._lock = threading.Lock()
        # Gives the workflow definition of a stored bundle, by its digest.
        self.workflow = lru_cache(_CACHED_WORKFLOWS)(self._load_workflow)

    # Advancing a run.

    def advance(self, run_id: str, settled: Reading | None = None) -> list[TaskMessage]:
        """Take the run as far as it can go now. The caller publishes the task messages that this gives.

        `settled` holds the events that came back from settling a step, which spares reading the log again.
        """
        entry = self._entry(run_id)
        with self._lock:
            entry.asked += 1
            ticket = entry.asked
        with entry.lock:
            # An advance that began while we waited for the lock has seen what we came to report.
            if entry.answered >= ticket:
                return []
            run = self._absorb(entry, settled) if settled else None
            if run:
                messages = self._advance_after_settling(run_id, entry, run)
            else:
                messages = self._advance_from_log(run_id, entry)
            # A run that has ended or is suspended may not be needed again for a long time.
            if entry.run and entry.run.facts.status not in ("pending", "running"):
                with self._lock:
                    self._entries.pop(run_id, None)
            return messages

    def _advance_from_log(self, run_id: str, entry: _Entry) -> list[TaskMessage]:
        asked_before_reading = entry.asked
        run, now_ms = self._catch_up(run_id, entry)
        messages = self._append_decisions(run_id, entry, run, now_ms)
        entry.answered = asked_before_reading
        return messages

    def _advance_after_settling(self, run_id: str, entry: _Entry, run: RunEngine) -> list[TaskMessage]:
        now_ms = run.facts.last.at_ms
        decision = run.decide(now_ms)
        if decision.drafts or decision.waits_for:
            return self._append_decisions(run_id, entry, run, now_ms)
        # With nothing to write, the run's entry in the due index is left for a later advance to clear.
        return []

    def _append_decisions(self, run_id: str, entry: _Entry, run: RunEngine, now_ms: int) -> list[TaskMessage]:
        """Decide, append and fold in turn, until the store has accepted all that the engine has to say."""
        messages: list[TaskMessage] = []
        decision = run.decide(now_ms)
        while True:
            try:
                appended = self._store.log.append(run.facts, decision)
            except RolledBack:
                run, now_ms = self._catch_up(run_id, entry)
                decision = run.decide(now_ms)
                continue
            except HeldByOlder:
                return messages
            messages += appended.messages
            self._apply(entry, run, appended.tail.events)
            if appended.accepted and self.spans and run.facts.ending and _ends_run(decision):
                self.spans.run_ended(run.facts)
            next_decision = run.decide(appended.tail.now_ms)
            if appended.accepted and _adds_nothing(next_decision, decision):
                return messages
            decision = next_decision

    # What the runner needs to begin a step.

    def reading(self, run_id: str) -> Reading:
        """A request to give to a claim or a settle, so that it brings back the events that our cache lacks."""
        entry = self._entries.get(run_id)
        return Reading(run_id, entry.last_event if entry else None)

    @contextmanager
    def holding(self, lease: Lease, claimed: Reading | None = None) -> Iterator[RunEngine]:
        """Give the run, folded at least as far as the leased generation of the step. It stands still in the block.

        `claimed` holds the events that came back from claiming the step.
        """
        entry = self._entry(lease.run)
        with entry.lock:
            if claimed:
                self._absorb(entry, claimed)
            # In an upgraded run, only the whole log tells whether an older worker has had the step.
            if lease.upgraded or not _knows_step(entry.run, lease):
                self._catch_up(lease.run, entry)
            assert entry.run is not None
            yield entry.run

    # The cache.

    def _entry(self, run_id: str) -> _Entry:
        with self._lock:
            entry = self._entries.setdefault(run_id, _Entry())
            self._entries.move_to_end(run_id)
            if len(self._entries) > _CACHED_RUNS:
                self._entries.popitem(last=False)
            return entry

    def _catch_up(self, run_id: str, entry: _Entry) -> tuple[RunEngine, int]:
        """Read and fold the rest of the log. This gives the run, and the time by Redis's clock in milliseconds."""
        try:
            tail = self._store.log.read(run_id, entry.last_event)
        except RolledBack:
            entry.run = None
            tail = self._store.log.read(run_id)
        return self._fold(run_id, entry, tail.events), tail.now_ms

    def _absorb(self, entry: _Entry, reading: Reading) -> RunEngine | None:
        """Fold the events that a write brought back, and give the run.

        Another thread may have moved the cached fold since the reading was asked for, so the events that it has
        already are skipped. This gives None if there are no events, or if they do not join on to the fold.
        """
        if not reading.events:
            return None
        last_folded = entry.last_event
        for already_folded, event in enumerate([reading.after, *reading.events]):
            if _is_same_event(event, last_folded):
                return self._fold(reading.run_id, entry, reading.events[already_folded:])
        return None

    def _fold(self, run_id: str, entry: _Entry, events: list[Event]) -> RunEngine:
        run = entry.run
        if run is None:
            run = self._new_engine(Facts.created(run_id, events[0]))
            events = events[1:]
        self._apply(entry, run, events)
        return run

    def _apply(self, entry: _Entry, run: RunEngine, events: list[Event]) -> None:
        entry.run = None  # A fold that is interrupted halfway must not be used again.
        for event in events:
            run.apply(event)
        entry.run = run

    def _new_engine(self, facts: Facts) -> RunEngine:
        """The engine of a run. If it has no usable workflow, the engine is given the error, and fails the run."""
        if facts.spec.refusal:
            return RunEngine(facts, InvalidInput(facts.spec.refusal))
        try:
            workflow = part_of(self.workflow(facts.spec.bundle), facts.spec.part, self._limits)
            return RunEngine(facts, workflow)
        except InvalidInput as error:
            return RunEngine(facts, error)

    def _load_workflow(self, digest: str) -> Workflow:
        return load_workflow(self._store.bundles.get(digest), self._limits)


def _ends_run(decision: Decision) -> bool:
    return any(draft.kind == Kind.RUN_ENDED for draft in decision.drafts)


def _adds_nothing(decision: Decision, stored: Decision) -> bool:
    """Whether a decision has no events to write, and agrees with the stored one on whether the run is suspended."""
    is_suspended = decision.waits_for is not None
    was_suspended = stored.waits_for is not None
    return not decision.drafts and is_suspended == was_suspended


def _knows_step(run: RunEngine | None, lease: Lease) -> bool:
    """Whether the fold has the step as it was leased: scheduled by the same event, and in the same generation."""
    step = run.facts.steps.get(lease.step) if run else None
    if step is None:
        return False
    folded = (step.scheduled.seq, step.scheduled.stamp, step.generation)
    leased = (lease.scheduled_seq, int(lease.scheduled_stamp), lease.generation)
    return folded == leased


def _is_same_event(one: Event | None, other: Event | None) -> bool:
    """Whether both mark the same place in a log. None is the place before the first event."""
    if one is None or other is None:
        return one is other
    return one.seq == other.seq and one.stamp == other.stamp
