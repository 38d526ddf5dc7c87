"""Keeps folded runs in this process, and advances them: fold, decide, append, publish."""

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
from awp_celery.runlog.events import Event, Kind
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
    lock: threading.Lock = field(default_factory=threading.Lock)
    run: RunEngine | None = None
    # Advances asked for, and how many of those the latest advance has answered.
    asked: int = 0
    answered: int = 0


class Coordinator:
    def __init__(self, store: Store, limits: Limits, spans: "Spans | None" = None) -> None:
        self.spans = spans
        self._store = store
        self._limits = limits
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self._lock = threading.Lock()
        self.workflow = lru_cache(_CACHED_WORKFLOWS)(self._load_workflow)

    @contextmanager
    def holding(self, lease: Lease, claimed: Reading | None = None) -> Iterator[RunEngine]:
        """The run, folded at least as far as this generation of the step. Nothing changes it inside the block."""
        entry = self._entry(lease.run)
        with entry.lock:
            if claimed:
                self._absorb(entry, claimed)
            step = entry.run.facts.steps.get(lease.step) if entry.run else None
            wanted = (lease.scheduled_seq, int(lease.scheduled_stamp), lease.generation)
            is_behind = not step or (step.scheduled.seq, step.scheduled.stamp, step.generation) != wanted
            # In an upgraded run, only the whole log tells whether an older worker has had the step.
            if is_behind or lease.upgraded:
                self._catch_up(lease.run, entry)
            assert entry.run is not None
            yield entry.run

    def reading(self, run_id: str) -> Reading:
        entry = self._entries.get(run_id)
        run = entry.run if entry else None
        return Reading(run_id, run.facts.last if run else None)

    def advance(self, run_id: str, settled: Reading | None = None) -> list[TaskMessage]:
        """Gives the messages of the steps it scheduled, for the caller to publish.

        `settled` is what came back from settling a step, which spares reading the log again.
        """
        entry = self._entry(run_id)
        with self._lock:
            entry.asked += 1
            ticket = entry.asked
        with entry.lock:
            # An advance that began while we waited for the lock has seen what we came to report.
            if entry.answered >= ticket:
                return []
            if settled and (run := self._absorb(entry, settled)):
                now_ms = run.facts.last.at_ms
                decision = run.decide(now_ms)
                # With nothing to write, the due mark is left for a later advance to clear.
                messages = (
                    self._advance(run_id, entry, run, now_ms) if decision.drafts or decision.waits_for else []
                )
            else:
                asked = entry.asked
                messages = self._advance(run_id, entry, *self._catch_up(run_id, entry))
                entry.answered = asked
            if entry.run and entry.run.facts.status not in ("pending", "running"):
                with self._lock:
                    self._entries.pop(run_id, None)
            return messages

    def _advance(self, run_id: str, entry: _Entry, run: RunEngine, now_ms: int) -> list[TaskMessage]:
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
            ended_here = appended.accepted and any(draft.kind == Kind.RUN_ENDED for draft in decision.drafts)
            if ended_here and self.spans and run.facts.ending:
                self.spans.run_ended(run.facts)
            told, decision = decision.waits_for, run.decide(appended.tail.now_ms)
            if appended.accepted and not decision.drafts and (decision.waits_for is None) == (told is None):
                return messages

    def _catch_up(self, run_id: str, entry: _Entry) -> tuple[RunEngine, int]:
        try:
            tail = self._store.log.read(run_id, entry.run.facts.last if entry.run else None)
        except RolledBack:
            entry.run = None
            tail = self._store.log.read(run_id)
        return self._fold(run_id, entry, tail.events), tail.now_ms

    def _absorb(self, entry: _Entry, reading: Reading) -> RunEngine | None:
        """None if its events do not join on to the cached fold, which another thread may have moved."""
        events, last = reading.events, entry.run.facts.last if entry.run else None
        for known, joint in enumerate([reading.after, *events] if events else ()):
            if joint is last or (joint and last and (joint.seq, joint.stamp) == (last.seq, last.stamp)):
                return self._fold(reading.run_id, entry, events[known:])
        return None

    def _fold(self, run_id: str, entry: _Entry, events: list[Event]) -> RunEngine:
        if entry.run is None:
            facts, events = Facts.created(run_id, events[0]), events[1:]
            try:
                if facts.spec.refusal:
                    raise InvalidInput(facts.spec.refusal)
                entry.run = RunEngine(
                    facts, part_of(self.workflow(facts.spec.bundle), facts.spec.part, self._limits)
                )
            except InvalidInput as error:
                entry.run = RunEngine(facts, error)
        self._apply(entry, entry.run, events)
        return entry.run

    def _apply(self, entry: _Entry, run: RunEngine, events: list[Event]) -> None:
        entry.run = None  # a fold that is interrupted halfway must not be used again
        for event in events:
            run.apply(event)
        entry.run = run

    def _entry(self, run_id: str) -> _Entry:
        with self._lock:
            entry = self._entries.setdefault(run_id, _Entry())
            self._entries.move_to_end(run_id)
            if len(self._entries) > _CACHED_RUNS:
                self._entries.popitem(last=False)
            return entry

    def _load_workflow(self, digest: str) -> Workflow:
        return load_workflow(self._store.bundles.get(digest), self._limits)
