"""In a fork, a step that is taken over gives its earlier outcome and leaves what it left, with no call."""

import sys
from typing import cast

from awp_celery.engine.forks import Legacy, reuse_id
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.steps.attempt import Attempt
from awp_celery.store.generated import ToolTerms
from awp_celery.tools.generated.checks import fingerprint

_UNLIMITED = ToolTerms(sys.maxsize, sys.maxsize, owner=None, reuse=True)  # The tools were admitted once.


def reused(attempt: Attempt) -> Outcome | None:
    """The outcome that the step takes over from the run that was forked, or None if it has to do its own work."""
    lease = attempt.lease
    origin = attempt.run.forked_from
    if origin is None or lease.generation:
        return None
    call_id = reuse_id(lease.step)
    legacy = cast(Legacy | None, attempt.store.read_record(lease.run, call_id))
    if legacy is None or legacy["kind"] != attempt.spec.kind:
        return None

    outcome = Outcome(**legacy["outcome"])
    told = Draft(Kind.STEP_REUSED, {"message": f"Taken over from run {origin}."})
    first_taken = attempt.store.record(f"{call_id}|taken", {"seq": lease.scheduled_seq}, told)
    is_retried = first_taken["seq"] != lease.scheduled_seq
    if is_retried and not outcome.whole:
        return None  # A `retry` of the fork wants better than the failure that it took over.
    _leave_again(attempt, legacy, call_id)
    return outcome


def _leave_again(attempt: Attempt, legacy: Legacy, call_id: str) -> None:
    """Put into this run the files, posts, tools, nodes and warnings that the step left in the other."""
    store = attempt.store
    if legacy["files"]:
        store.record(f"{call_id}|files", {}, Draft(Kind.FILES_CHANGED, {"files": legacy["files"]}))
    for number, post in enumerate(legacy["posts"]):
        store.post(f"{call_id}|{number}", post)
    for tool in legacy["tools"]:
        store.register_tool(f"{call_id}|{tool['name']}", tool, fingerprint(tool), _UNLIMITED)
    for batch in legacy["batches"]:
        store.add_nodes(attempt.run, batch, ())
    for refusal in legacy.get("refusals", ()):
        store.record(f"{call_id}|{refusal['limit']}", {}, Draft(Kind.RUN_WARNING, refusal))
