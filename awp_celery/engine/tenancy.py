"""Whose memory, curated notes and persisted tools a run uses."""

from awp_celery.definition.workflow import Workflow
from awp_celery.runlog.events import RunSpec


def memory_owner(run: RunSpec, workflow: Workflow) -> str:
    """The name that a run's memory is stored under. No workflow or tenant has a `|` in its name, so no two meet."""
    if run.tenant is None or workflow.manifest.security.share_across_tenants:
        return workflow.name
    return f"{workflow.name}|{run.tenant}"


def tools_owner(run: RunSpec, workflow: Workflow) -> str | None:
    """The name that generated tools are kept under, or None if they end with their run."""
    return memory_owner(run, workflow) if workflow.manifest.dynamic_tools.persist else None
