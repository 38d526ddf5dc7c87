"""When each step queued, worked and waited. Pure."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from awp_celery.runlog.events import Event, Kind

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
class Span:
    state: str  # queued, running or waiting; work that has ended is complete, failed or cancelled
    start_ms: int
    end_ms: int | None = None
    note: str | None = None


def spans(events: Iterable[Event]) -> dict[str, list[Span]]:
    found: dict[str, list[Span]] = defaultdict(list)
    for event in events:
        if event.kind not in _BEGINS:
            continue
        data = event.data
        own = found[data["spec"]["id"] if event.kind == Kind.STEP_SCHEDULED else data["step"]]
        if own and own[-1].end_ms is None:
            _close(own[-1], event)
        if state := _BEGINS[Kind(event.kind)]:
            own.append(Span(state, event.at_ms, note=data.get("message")))
    return found


def _close(span: Span, event: Event) -> None:
    span.end_ms = event.at_ms
    if span.state == "running" and event.kind == Kind.STEP_WAITING:
        span.state = "complete"
    elif span.state == "running":
        span.state, span.note = event.data.get("status", "failed"), event.data.get("message")
