"""The runs that a process keeps folded, so that an advance reads only the events that are new.

The cache is bounded by the bytes of the events that were folded. A run often ends on another worker, and nothing tells
this one. So the cache asks Redis which of its runs are still under way, whenever it has grown by some amount, and
when the reaper says so.
"""

import gc
import threading
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from awp_celery.engine.run import RunEngine
from awp_celery.runlog.events import Event
from awp_celery.sized_cache import SizedCache

_MB = 1024 * 1024
MOST_BYTES = 128 * _MB
# Runs that are worked on side by side must not push each other out, however large they are.
_SPARED_RUNS = 4
# About what a fold takes beside its events' text: for the run, and for each event.
_RUN_BYTES = 64 * 1024
_EVENT_BYTES = 256
_GROWTH_BETWEEN_LOOKS = 8 * _MB
_WORTH_COLLECTING = 4 * _MB


@dataclass(slots=True)
class CachedRun:
    """One run in the cache. Only the thread that holds `lock` may fold events into it."""

    run_id: str
    lock: threading.Lock = field(default_factory=threading.Lock)
    run: RunEngine | None = None
    size: int = _RUN_BYTES
    # How many advances have been asked for, and how many of those the latest read of the log came after.
    asked: int = 0
    answered: int = 0

    @property
    def last_event(self) -> Event | None:
        run = self.run  # It is read once, because a caller need not hold the lock.
        return run.facts.last if run else None


class RunCache:
    def __init__(
        self, under_way: Callable[[Collection[str]], set[str]], most_bytes: int = MOST_BYTES
    ) -> None:
        """`under_way` says which of some runs are pending or running."""
        self._under_way = under_way
        self._kept: SizedCache[str, CachedRun] = SizedCache(most_bytes, spared=_SPARED_RUNS)
        # Threads add to these without a lock, since a lost addition only puts the next look off a little.
        self._growth = 0
        self._folded_since_collecting = 0

    def get(self, run_id: str) -> CachedRun | None:
        return self._kept.get(run_id)

    def entry(self, run_id: str) -> CachedRun:
        """The run's entry, which is new and empty if it had none."""
        if entry := self._kept.get(run_id):
            return entry
        self._growth += _RUN_BYTES
        if self._growth > _GROWTH_BETWEEN_LOOKS:
            self.drop_ended()
        return self._kept.get_or_make(run_id, lambda: CachedRun(run_id), lambda new: new.size)

    def count(self, entry: CachedRun, folded: Iterable[Event]) -> None:
        """Add the events that have been folded into an entry to its size."""
        added = sum(event.size + _EVENT_BYTES for event in folded)
        entry.size += added
        self._growth += added
        self._folded_since_collecting += added
        self._kept.resize(entry.run_id, entry, entry.size)

    def drop(self, run_id: str) -> None:
        self._kept.pop(run_id)

    def drop_ended(self) -> None:
        """Drop the runs that have ended, are suspended or are gone, in one trip to Redis."""
        self._growth = 0
        if run_ids := self._kept.keys():
            for run_id in set(run_ids) - self._under_way(run_ids):
                self.drop(run_id)
        self._collect_if_worth_it()

    def _collect_if_worth_it(self) -> None:
        """Free the folds that were dropped. Each is a cycle, and Python's collector goes by objects, not by bytes.

        A collection takes time for all that is kept, so it waits until more than that has been dropped.
        """
        if self._folded_since_collecting > _WORTH_COLLECTING + 2 * self._kept.size:
            self._folded_since_collecting = 0
            gc.collect()
