"""What people are being asked, across all runs."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from awp_celery.results import instant
from awp_celery.store.listing import wanted_values
from awp_celery.store.store import Store
from awp_celery.store.waits import Indexed


@dataclass(frozen=True, slots=True, kw_only=True)
class OpenWait:
    """A tool call that waits for approval, or a node that waits for a signal. Send `signal` to `run_id` to answer."""

    run_id: str
    """The id of the run that was submitted."""
    step_run_id: str
    """The run that `step` is in, which may be a child of that one."""
    step: str
    """The id of the step that waits."""
    workflow: str
    """The name of the run's workflow."""
    tenant: str | None
    """The run's tenant, if it has one."""
    kind: str
    """It is `approval` or `signal`."""
    signal: str
    """The name of the signal that ends the wait."""
    tool: str | None
    """For an approval, the tool that is to be called."""
    arguments: dict[str, Any] | None
    """For an approval, the arguments of that call."""
    question: Any
    """A loop that asks for input has this."""
    since: datetime
    """When the wait began."""
    age_seconds: float
    """How long it has lasted."""


def open_waits(store: Store, limit: int, *, workflow: str | None, tenant: str | None) -> list[OpenWait]:
    """Oldest first."""
    wanted = wanted_values(workflow=workflow, tenant=tenant)
    return [_described(wait) for wait in store.waits.oldest(limit, wanted)]


def _described(wait: Indexed) -> OpenWait:
    details = json.loads(wait.event["details"])
    return OpenWait(
        run_id=wait.run,
        step_run_id=wait.asking_run,
        step=wait.step,
        workflow=wait.workflow,
        tenant=wait.tenant,
        kind=wait.event["reason"],
        signal=details["signal"],
        tool=details.get("tool"),
        arguments=details.get("arguments"),
        question=details.get("question"),
        since=instant(wait.since_ms),
        age_seconds=(wait.now_ms - wait.since_ms) / 1000,
    )
