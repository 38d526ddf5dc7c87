"""The route of the inbox."""

from typing import Annotated

from fastapi import Query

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
    store = client._sync._link.store
    return Reply(
        open_waits(store, limit, workflow=caller.workflow_for(workflow), tenant=caller.tenant_for(tenant))
    )
