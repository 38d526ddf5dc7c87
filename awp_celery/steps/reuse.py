"""In a fork, a step that is taken over gives its earlier outcome and leaves what it left, with no call."""

import sys

from awp_celery.engine.forks import reuse_id
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.steps.attempt import Attempt
from awp_celery.store.generated import Terms
from awp_celery.tools.generated.checks import fingerprint

_UNLIMITED = Terms(sys.maxsize, sys.maxsize, owner=None, reuse=True)  # they were admitted once


def reused(attempt: Attempt) -> Outcome | None:
    lease, store, origin = attempt.lease, attempt.store, attempt.run.forked_from
    if origin is None or lease.generation:
        return None
    call = reuse_id(lease.step)
    left = store.read_record(lease.run, call)
    if left is None or left["kind"] != attempt.spec.kind:
        return None
    outcome = Outcome(**left["outcome"])
    told = Draft(Kind.STEP_REUSED, {"message": f"Taken over from run {origin}."})
    first = store.record(f"{call}|taken", {"seq": lease.scheduled_seq}, told)
    if first["seq"] != lease.scheduled_seq and not outcome.whole:
        return None  # a `retry` of the fork wants better than the failure it took over
    if left["files"]:
        store.record(f"{call}|files", {}, Draft(Kind.FILES_CHANGED, {"files": left["files"]}))
    for number, post in enumerate(left["posts"]):
        store.post(f"{call}|{number}", post)
    for spec in left["tools"]:
        store.register_tool(f"{call}|{spec['name']}", spec, fingerprint(spec), _UNLIMITED)
    for batch in left["batches"]:
        store.add_nodes(attempt.run, batch, ())
    for refusal in left.get("refusals", ()):
        store.record(f"{call}|{refusal['limit']}", {}, Draft(Kind.RUN_WARNING, refusal))
    return outcome
