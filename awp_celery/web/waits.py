"""The route of the inbox."""

from typing import Annotated

from fastapi import HTTPException, Query

from awp_celery.open_waits import OpenWait, open_waits
from awp_celery.web import api
from awp_celery.web.api import Fleet
from awp_celery.web.callers import Asking
from awp_celery.web.replies import Reply

router = api.v1_router()


@router.get("/waits", response_model=list[OpenWait])
def list_waits(
    client: Fleet,
    caller: Asking,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    workflow: str | None = None,
    tenant: str | None = None,
) -> Reply:
    """Every tool call that waits for approval, and every node that waits for a signal, oldest first."""
    workflow = workflow or caller.workflow
    tenant = tenant or caller.tenant
    if not caller.may_see(tenant, workflow):
        raise HTTPException(403, "This token is for another tenant or workflow.")
    return Reply(open_waits(client._sync._link.store, limit, workflow=workflow, tenant=tenant))
