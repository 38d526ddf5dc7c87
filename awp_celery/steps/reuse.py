"""In a fork, a step that is taken over gives its earlier outcome and leaves what it left, with no call."""

import sys

from awp_celery.engine.forks import reuse_id
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.steps.context import StepContext
from awp_celery.store.generated import Terms
from awp_celery.tools.generated.checks import fingerprint

_UNLIMITED = Terms(sys.maxsize, sys.maxsize, owner=None, reuse=True)  # they were admitted once


def reused(context: StepContext) -> Outcome | None:
    lease, store, origin = context.lease, context.store, context.run.forked_from
    if origin is None or lease.generation:
        return None
    call = reuse_id(lease.step)
    with context.clock.paused():
        left = store.journal.get(lease.run, call)
        if left is None or left["kind"] != context.spec.kind:
            return None
        outcome = Outcome(**left["outcome"])
        told = Draft(Kind.STEP_REUSED, {"message": f"Taken over from run {origin}."})
        first = store.journal.put(lease, f"{call}|taken", {"seq": lease.scheduled_seq}, told)
        if first["seq"] != lease.scheduled_seq and not outcome.whole:
            return None  # a `retry` of the fork wants better than the failure it took over
        if left["files"]:
            store.journal.put(lease, f"{call}|files", {}, Draft(Kind.FILES_CHANGED, {"files": left["files"]}))
        for number, post in enumerate(left["posts"]):
            store.board.post(lease, f"{call}|{number}", post)
        for spec in left["tools"]:
            store.generated.register(lease, f"{call}|{spec['name']}", spec, fingerprint(spec), _UNLIMITED)
        for batch in left["batches"]:
            store.teams.add_nodes(lease, context.run, batch, ())
        for refusal in left.get("refusals", ()):
            store.journal.put(lease, f"{call}|{refusal['limit']}", {}, Draft(Kind.RUN_WARNING, refusal))
    return outcome
