"""Gives a suite prompts and epochs as a step of `optimize` does, with no model."""

import secrets
from contextlib import contextmanager

from awp_celery.store.artifacts import SuiteId
from tests.support.fleet import wait_for_event
from tests.support.folders import graph_files


def new_suite(tenant=None):
    """A suite that no other test on a shared fleet has."""
    return SuiteId(f"suite-{secrets.token_hex(4)}", tenant)


@contextmanager
def a_lease(fleet):
    """The lease of a step on a queue that no worker serves."""
    store = fleet.client._link.store
    handle = fleet.submit(graph_files({"idle": {"queue": "unserved"}}))
    step = wait_for_event(handle, "step.scheduled").data["spec"]["id"]
    try:
        yield store.leases.claim(handle.run_id, step, "token", "test")
    finally:
        handle.cancel()


def rewrite(fleet, suite, **texts):
    """Makes each text the next version of the artifact that it is named for, and the active one."""
    stored = fleet.client._link.store.artifacts
    with a_lease(fleet) as lease:
        for name, text in texts.items():
            active = stored.active(suite)
            parent = active[name]["version"] if active else 0
            version = stored.add(lease, suite, name, text, parent)
            assert stored.activate(lease, f"{lease.step}|{name}", suite, name, version, parent)
    return suite


def epoch(number, run_id="tuning", **fields):
    task = {"name": "tides", "run_id": f"{run_id}::1", "status": "complete", "loss": 0.25}
    record = {"run_id": run_id, "epoch": number, "mean_loss": 0.25, "artifacts": {}, "tasks": [task]}
    return {**record, "events": [], **fields}
