"""The logs that the console has shown lately, kept folded so that an update reads only what is new."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TypeVar, cast

from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.fold import Facts, fold
from awp_celery.runlog.masking import Mask
from awp_celery.store.log import Log, RolledBack

_MOST_BYTES = 32 * 1024 * 1024
# About what an event takes beside its text.
_EVENT_BYTES = 512
# How long a request waits for a log that another has, before it reads the whole log for itself.
_PATIENCE_SECONDS = 2

Shown = TypeVar("Shown", bound=Mapping[str, object])


@dataclass(slots=True)
class Read:
    """One run's log as far as it has been read: its fold, its events, and those events with private fields masked.

    The events are outlines, so a view reads the values that it shows.
    """

    facts: Facts
    mask: Mask
    now_ms: int = 0
    # Its bytes, with the values that have been read, as of the last `measure`.
    size: int = 0
    masked: list[Event] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def measure(self) -> None:
        self.size = sum(
            _EVENT_BYTES + each.size + (each.apart.size if each.apart else 0) for each in self.events
        )

    def note(self, events: list[Event], now_ms: int) -> None:
        """Take in new events, which the caller has already folded into `facts`."""
        self.now_ms = now_ms
        self.events += events
        self.mask.learn(events)
        if not self.facts.private:
            self.masked = self.events
        elif events:  # A private value that is new may be quoted in any earlier event.
            self.masked = [self.mask.event(event) for event in self.events]

    def hide(self, shown: Shown) -> Shown:
        """Mask what is shown of a step. A mask works on events, so it is passed off as the one that settles the
        step.
        """
        event = Event(seq=0, stamp=0, kind=Kind.STEP_SETTLED, data=dict(shown))
        return cast(Shown, self.mask.event(event).data)


Reader = Callable[[str], Read]


class Logs:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._kept: dict[str, Read] = {}  # The one that was read longest ago comes first.
        self._in_use: set[str] = set()
        self._returned = threading.Condition()

    @contextmanager
    def reading(self) -> Iterator[Reader]:
        """Give a function that reads a run's log by its id.

        What it reads is taken out of the cache for the block, so no other request can change it.
        """
        taken: dict[str, Read] = {}
        asked: set[str] = set()

        def read(run_id: str) -> Read:
            if run_id not in taken:
                asked.add(run_id)
                taken[run_id] = self._read(run_id, self._take(run_id))
            return taken[run_id]

        try:
            yield read
        finally:
            for each in taken.values():
                each.measure()
            with self._returned:
                self._keep(taken)
                self._in_use -= asked
                self._returned.notify_all()

    def _take(self, run_id: str) -> Read | None:
        """Take a log out of the cache. A view asks several things of one run at once, and they take turns."""
        with self._returned:
            self._returned.wait_for(lambda: run_id not in self._in_use, _PATIENCE_SECONDS)
            self._in_use.add(run_id)
            return self._kept.pop(run_id, None)

    def _read(self, run_id: str, earlier: Read | None) -> Read:
        if earlier:
            with suppress(RolledBack):
                tail = self._log.read(run_id, earlier.facts.last, outlines=True)
                for event in tail.events:
                    earlier.facts.apply(event)
                earlier.note(tail.events, tail.now_ms)
                return earlier
        tail = self._log.read(run_id, outlines=True)
        facts = fold(run_id, tail.events)
        fresh = Read(facts, Mask(facts.spec.private))
        fresh.note(tail.events, tail.now_ms)
        return fresh

    def _keep(self, taken: dict[str, Read]) -> None:
        """Put logs back in the cache, and drop the oldest of the others while those hold too many bytes.

        The logs that are put back stay whatever their size, since a large run is the one that is costly to read
        again.
        """
        older = {run_id: each for run_id, each in self._kept.items() if run_id not in taken}
        size = sum(each.size for each in older.values())
        while size > _MOST_BYTES:
            oldest = older.pop(next(iter(older)))
            size -= oldest.size
        self._kept = older | taken
