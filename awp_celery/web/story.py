"""Tells from a run's events what one step did, in order: its starts, calls, log lines and waits."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from awp_celery.runlog.events import Event, Kind
from awp_celery.web.timeline import step_of

EntryKind = Literal["start", "model", "tool", "log", "wait", "note"]

_ENTRY_KINDS: dict[str, EntryKind] = {
    Kind.STEP_STARTED: "start",
    Kind.MODEL_CALLED: "model",
    Kind.TOOL_CALLED: "tool",
    Kind.STEP_PRINTED: "log",
    Kind.STEP_WAITING: "wait",
    Kind.STEP_RETRYING: "wait",
    Kind.STEP_LOST: "note",
    Kind.STEP_REUSED: "note",
    Kind.CONVERSATION_SHORTENED: "note",
    Kind.RUN_WARNING: "note",
}
_END_A_WAIT = (Kind.STEP_WOKEN, Kind.STEP_STARTED, Kind.STEP_SETTLED)


@dataclass(slots=True)
class Entry:
    """An event of the step, with what later events say about it."""

    kind: EntryKind
    event: Event
    # Its place among the step's entries of this kind, from 1.
    number: int
    # Of a call: the step has started again since, with the call's answer in its journal.
    replayed: bool = False
    # Of a start: how many answered calls the journal held.
    recorded_calls: int = 0
    # Of a wait that is over: how long it took, and the signal that ended it.
    waited_ms: int | None = None
    answer: Event | None = None


def story(events: Iterable[Event], step_id: str) -> list[Entry]:
    teller = _Teller()
    for event in events:
        if event.kind == Kind.SIGNAL_RECEIVED:
            teller.hear(event)
        elif step_of(event) == step_id:
            teller.take(event)
    return teller.entries


class _Teller:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._counts: dict[EntryKind, int] = {}
        self._generation = 0
        # The answered calls of the present generation.
        self._recorded: list[Entry] = []
        self._open_wait: Entry | None = None

    def hear(self, signal: Event) -> None:
        wait = self._open_wait
        if wait and not wait.answer and _awaited_signal(wait.event) == signal.data["name"]:
            wait.answer = signal

    def take(self, event: Event) -> None:
        self._follow_generation(event)
        if self._open_wait and event.kind in _END_A_WAIT:
            self._open_wait.waited_ms = event.at_ms - self._open_wait.event.at_ms
            self._open_wait = None
        if kind := _ENTRY_KINDS.get(event.kind):
            self._add(kind, event)

    def _follow_generation(self, event: Event) -> None:
        generation = self._generation
        if event.kind == Kind.STEP_SCHEDULED:
            generation = event.data["spec"].get("generation", 0)
        elif event.kind == Kind.STEP_RETRYING and not event.data.get("resumes"):
            generation += 1
        if generation != self._generation:
            self._generation = generation
            self._recorded = []

    def _add(self, kind: EntryKind, event: Event) -> None:
        self._counts[kind] = self._counts.get(kind, 0) + 1
        entry = Entry(kind, event, self._counts[kind])
        self.entries.append(entry)
        if kind == "start":
            entry.recorded_calls = len(self._recorded)
            for call in self._recorded:
                call.replayed = True
        elif kind == "wait":
            self._open_wait = entry
        elif kind == "tool" or (kind == "model" and not event.data.get("error")):
            # A tool's error is its answer, but a model call that failed is made again.
            self._recorded.append(entry)


def _awaited_signal(waiting: Event) -> str | None:
    with suppress(ValueError):  # A mask may have cut the details short.
        name: str | None = json.loads(waiting.data.get("details", "{}")).get("signal")
        return name
    return None
