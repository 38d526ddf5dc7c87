"""The routes that tell what has been spent. A caller is told only of its own tenant and workflow."""

from dataclasses import replace
from typing import Annotated

from fastapi import Query

from awp_celery import spend
from awp_celery.web import api
from awp_celery.web.api import Fleet
from awp_celery.web.callers import Asking
from awp_celery.web.replies import Reply

router = api.v1_router()


@router.get("/spend", response_model=list[spend.SpendRow])
def get_spend(
    client: Fleet,
    caller: Asking,
    by: Annotated[
        str, Query(description="model, workflow, tenant or day, or several with commas between them.")
    ] = "model",
    since: Annotated[
        str | None,
        Query(description="The first UTC day, as YYYY-MM-DD. `7d` is today and the six days before."),
    ] = None,
    until: Annotated[str | None, Query(description="The last UTC day, as YYYY-MM-DD.")] = None,
    workflow: str | None = None,
    tenant: str | None = None,
) -> Reply:
    """What calls were charged, also those of runs that have been deleted. Days are in order, the dearest first."""
    totals = client._sync._link.store.spend
    narrowed = replace(
        caller, tenant=caller.tenant_for(tenant or None), workflow=caller.workflow_for(workflow or None)
    )
    return Reply(spend.report(totals, spend.group_names(by), since, until, narrowed.may_see))


@router.get("/spend/today", response_model=list[spend.TenantDay])
def get_spend_today(client: Fleet, caller: Asking) -> Reply:
    """Each tenant's spend since 00:00 UTC, beside the daily limits in this server's settings."""
    link = client._sync._link
    if caller.tenant:
        always_listed = {caller.tenant}
    elif caller.workflow:  # It learns only of the tenants that have run its workflow.
        always_listed = set()
    else:
        always_listed = link.settings.tenants.keys() - {"*"}
    return Reply(spend.tenants_today(link.store.spend, link.settings, caller.may_see, always_listed))
