"""Tells a run that used up its time on its work from one that spent it waiting for a provider."""

from collections.abc import Callable, Iterable

from awp_celery.runlog.event_data import ChildStarted, ModelCalled, StepPaused
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.reasons import Reason

_NO_ANSWER = "No model answered it."


def provider_trouble(run_id: str, events_of: Callable[[str], Iterable[Event]]) -> str | None:
    """What a provider was doing to this run, or one below it, when it was stopped. It is None if all was well."""
    # By open step: the error or the wait that no answer has followed.
    unanswered: dict[str, str] = {}
    open_children: set[str] = set()
    calls: list[ModelCalled] = []
    is_stopping = False
    for event in events_of(run_id):
        if event.kind in (Kind.RUN_STOPPING, Kind.RUN_REOPENED):
            is_stopping = event.kind == Kind.RUN_STOPPING
        elif event.kind == Kind.MODEL_CALLED:
            calls.append(event.read(ModelCalled))
        if is_stopping:
            continue
        if event.kind == Kind.CHILD_STARTED:
            open_children.add(event.read(ChildStarted)["child"])
        elif event.kind == Kind.CHILD_ENDED:
            open_children.discard(event.data["child"])
        elif trouble := _trouble_in(event):
            unanswered[event.data["step"]] = trouble
        elif event.kind in (Kind.MODEL_CALLED, Kind.STEP_SETTLED):
            unanswered.pop(event.data["step"], None)

    if unanswered:
        return next(iter(unanswered.values()))
    # A call that hung until the end has no record, and so no trace.
    if calls and not any("trace" in call for call in calls):
        return _NO_ANSWER
    below = (provider_trouble(child_id, events_of) for child_id in sorted(open_children))
    return next(filter(None, below), None)


def _trouble_in(event: Event) -> str | None:
    if event.kind == Kind.MODEL_CALLED:
        error = event.read(ModelCalled).get("error")
        return f"Its last call failed: {error}." if error else None
    if event.kind == Kind.STEP_WAITING:
        pause = event.read(StepPaused)
        # A workflow's own throttles have the same reason as a provider's 429, but no details.
        if pause.get("reason") in (Reason.OUTAGE, Reason.RATE_LIMITED) and "details" in pause:
            return pause.get("message", _NO_ANSWER)
    return None
