"""Stores an improvement run, which is what `refine` and `optimize` start."""

from collections.abc import Mapping
from dataclasses import replace

from awp_celery.errors import RunIdTaken, UnknownRun
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.submission import checked_webhook
from awp_celery.runlog.events import RunSpec
from awp_celery.runlog.fold import fold


def create_improvement(
    link: Link, run_id: str, run_spec: RunSpec, blobs: Mapping[str, bytes], webhook: str | None = None
) -> RunSpec | None:
    """Store the run and give its run spec, or None if it exists already. Its bundle must be in Redis."""
    terms = run_spec.improve
    assert terms is not None
    run_spec = replace(run_spec, routed=link.routes_steps)
    if link.store.log.create(run_id, run_spec, blobs, checked_webhook(webhook)):
        return run_spec
    # The store tells runs apart by their tenant and their workflow, which an ordinary run may share with this one.
    existing = stored_spec(link, run_id)
    if not (existing and existing.improve and existing.improve["kind"] == terms["kind"]):
        raise id_taken(run_id)
    return None


def stored_spec(link: Link, run_id: str) -> RunSpec | None:
    """The run spec of the run with this id, in outline, if there is such a run."""
    try:
        return fold(run_id, link.store.log.read(run_id, outlines=True).events[:1]).spec
    except UnknownRun:
        return None


def id_taken(run_id: str) -> RunIdTaken:
    return RunIdTaken(
        f"The id {run_id} belongs to another run, so nothing was started.", remedy="Choose another id."
    )
