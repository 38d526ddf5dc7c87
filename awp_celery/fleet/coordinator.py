"""Advances runs: it folds a run's log, asks the engine what comes next, and appends that to the log.

Any process may advance any run, at any time and any number of times. The store refuses a decision that was made
without having seen the one before it, and the process that lost then folds the winner's events and decides again.

An append that schedules steps gives back their task messages. `celery_app/dispatch.py` publishes those, and
`runner.py` asks for the next advance when a step has settled.

Folded runs are kept in `run_cache.py`. The cache may be behind, or hold events that a failover of Redis has taken
back, and both are noticed. It is never the only copy of anything.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.run import RunEngine
from awp_celery.errors import InvalidInput
from awp_celery.fleet.run_cache import CachedRun, RunCache
from awp_celery.limits import Limits
from awp_celery.runlog.events import Decision, Event, Kind
from awp_celery.runlog.fold import Facts
from awp_celery.sized_cache import SizedCache
from awp_celery.store.connection import TaskMessage
from awp_celery.store.leases import Lease
from awp_celery.store.log import HeldByOlder, Reading, RolledBack
from awp_celery.store.store import Store

if TYPE_CHECKING:
    from awp_celery.telemetry.spans import Spans

_CACHED_WORKFLOW_BYTES = 64 * 1024 * 1024
# About what a loaded workflow takes beside its files: in any case, and for each node.
_WORKFLOW_BYTES = 512 * 1024
_NODE_BYTES = 2048


class Coordinator:
    """Advances runs, and keeps those that this process has seen lately folded. Its threads share one."""

    def __init__(self, store: Store, limits: Limits, spans: "Spans | None" = None) -> None:
        self.spans = spans
        self._store = store
        self._limits = limits
        self.cache = RunCache(store.listing.under_way)
        self._workflows: SizedCache[str, Workflow] = SizedCache(_CACHED_WORKFLOW_BYTES, spared=2)
        self._lock = threading.Lock()

    def workflow(self, digest: str) -> Workflow:
        """The workflow definition of a stored bundle."""
        return self._workflows.get_or_make(digest, lambda: self._load_workflow(digest), _size_of)

    # Advancing a run.

    def advance(self, run_id: str, settled: Reading | None = None) -> list[TaskMessage]:
        """Take the run as far as it can go now. The caller publishes the task messages that this gives.

        `settled` holds the events that came back from settling a step, which spares reading the log again.
        """
        entry = self.cache.entry(run_id)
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
                self.cache.drop(run_id)
            return messages

    def _advance_from_log(self, run_id: str, entry: CachedRun) -> list[TaskMessage]:
        asked_before_reading = entry.asked
        run, now_ms = self._catch_up(run_id, entry)
        messages = self._append_decisions(run_id, entry, run, now_ms)
        entry.answered = asked_before_reading
        return messages

    def _advance_after_settling(self, run_id: str, entry: CachedRun, run: RunEngine) -> list[TaskMessage]:
        now_ms = run.facts.last.at_ms
        decision = run.decide(now_ms)
        if decision.drafts or decision.waits_for:
            return self._append_decisions(run_id, entry, run, now_ms)
        # With nothing to write, the run's entry in the due index is left for a later advance to clear.
        return []

    def _append_decisions(
        self, run_id: str, entry: CachedRun, run: RunEngine, now_ms: int
    ) -> list[TaskMessage]:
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
        entry = self.cache.get(run_id)
        return Reading(run_id, entry.last_event if entry else None)

    @contextmanager
    def holding(self, lease: Lease, claimed: Reading | None = None) -> Iterator[RunEngine]:
        """Give the run, folded at least as far as the leased generation of the step. It stands still in the block.

        `claimed` holds the events that came back from claiming the step.
        """
        entry = self.cache.entry(lease.run)
        with entry.lock:
            if claimed:
                self._absorb(entry, claimed)
            # In an upgraded run, only the whole log tells whether an older worker has had the step.
            if lease.upgraded or not _knows_step(entry.run, lease):
                self._catch_up(lease.run, entry)
            assert entry.run is not None
            yield entry.run

    # The cache.

    def _catch_up(self, run_id: str, entry: CachedRun) -> tuple[RunEngine, int]:
        """Read and fold the rest of the log. This gives the run, and the time by Redis's clock in milliseconds."""
        try:
            tail = self._store.log.read(run_id, entry.last_event)
        except RolledBack:
            entry.run = None
            tail = self._store.log.read(run_id)
        return self._fold(run_id, entry, tail.events), tail.now_ms

    def _absorb(self, entry: CachedRun, reading: Reading) -> RunEngine | None:
        """Fold the events that a write brought back, and give the run.

        Another thread may have moved the cached fold since the reading was asked for, so the events that it has
        already are skipped. This gives None if there are no events, or if they do not join on to the fold.
        """
        events = reading.events_after(entry.last_event)
        if events is None:
            return None
        return self._fold(reading.run_id, entry, events)

    def _fold(self, run_id: str, entry: CachedRun, events: list[Event]) -> RunEngine:
        run = entry.run
        if run is None:
            run = self._new_engine(Facts.created(run_id, events[0]))
            self.cache.count(entry, events[:1])
            events = events[1:]
        self._apply(entry, run, events)
        return run

    def _apply(self, entry: CachedRun, run: RunEngine, events: list[Event]) -> None:
        entry.run = None  # A fold that is interrupted halfway must not be used again.
        for event in events:
            run.apply(event)
        entry.run = run
        self.cache.count(entry, events)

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


def _size_of(workflow: Workflow) -> int:
    file_bytes = sum(map(len, workflow.bundle.files.values()))
    return _WORKFLOW_BYTES + file_bytes + _NODE_BYTES * len(workflow.nodes)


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
