"""Works out from a run's events when each step queued, worked and waited."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from awp_celery.runlog.event_data import StepScheduled
from awp_celery.runlog.events import Event, Kind

# Each of these events ends the step's current stretch, and begins one in this state.

_BEGINS = {
    Kind.STEP_SCHEDULED: "queued",
    Kind.STEP_WOKEN: "queued",
    Kind.STEP_LOST: "queued",
    Kind.STEP_STARTED: "running",
    Kind.STEP_WAITING: "waiting",
    Kind.STEP_RETRYING: "waiting",
    Kind.STEP_SETTLED: None,
}


@dataclass(slots=True)
class Stretch:
    """A time that a step spent in one state, which the page draws as a bar."""

    # This is queued, running or waiting. Work that has ended is complete, failed or cancelled.
    state: str
    start_ms: int
    end_ms: int | None = None
    note: str | None = None


def stretches(events: Iterable[Event]) -> dict[str, list[Stretch]]:
    """Each step's stretches in the order of time, by the step's id."""
    by_step: dict[str, list[Stretch]] = defaultdict(list)
    for event in events:
        if event.kind not in _BEGINS:
            continue
        own = by_step[step_of(event)]
        if own and own[-1].end_ms is None:
            _close(own[-1], event)
        if state := _BEGINS[Kind(event.kind)]:
            own.append(Stretch(state, event.at_ms, note=event.data.get("message")))
    return by_step


def step_of(event: Event) -> str:
    """The id of the step that an event is about, which is empty if it is about none."""
    if event.kind == Kind.STEP_SCHEDULED:
        return str(event.read(StepScheduled)["spec"]["id"])
    return str(event.data.get("step", ""))


def _close(stretch: Stretch, event: Event) -> None:
    stretch.end_ms = event.at_ms
    if stretch.state != "running":
        return
    if event.kind == Kind.STEP_WAITING:
        stretch.state = "complete"
    else:  # Only a step that settles has a status. One that is retried or lost has failed.
        stretch.state = event.data.get("status", "failed")
        stretch.note = event.data.get("message")
