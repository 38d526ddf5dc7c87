"""The console's own routes. They are no part of the API, and their shapes may change."""

import asyncio
from typing import Annotated, TypedDict

from fastapi import APIRouter, Depends, Query, Request, Response

from awp_celery.store.listing import Listed
from awp_celery.web import document, step_view, views
from awp_celery.web.api import Before, Fleet, RunId, Status
from awp_celery.web.callers import Asking
from awp_celery.web.logs import Logs
from awp_celery.web.replies import Reply

_RUNS_ON_A_PAGE = 50

router = APIRouter(include_in_schema=False)


async def _logs(request: Request) -> Logs:
    logs: Logs = request.state.logs
    return logs


KeptLogs = Annotated[Logs, Depends(_logs)]
Number = Annotated[int, Query(ge=1)]


class _RunList(TypedDict):
    runs: list[Listed]
    has_older: bool


@router.get("/")
def open_console() -> Response:
    return document.reply()


@router.get("/page/runs")
async def search_runs(
    client: Fleet,
    caller: Asking,
    before: Before,
    search: str = "",
    status: Status | None = None,
    workflow: str | None = None,
    tenant: str | None = None,
) -> Reply:
    filters = {
        "status": status,
        "workflow": caller.workflow_for(workflow),
        "tenant": caller.tenant_for(tenant),
    }
    wanted = {name: value for name, value in filters.items() if value}
    listing = client._sync._link.store.listing
    # One more than a page shows whether there is another page.
    runs = await asyncio.to_thread(listing.newest, _RUNS_ON_A_PAGE + 1, wanted, before, search)
    listed: _RunList = {"runs": runs[:_RUNS_ON_A_PAGE], "has_older": len(runs) > _RUNS_ON_A_PAGE}
    return Reply(listed)


@router.get("/page/runs/{run_id}")
def show_run(
    run: RunId, client: Fleet, logs: KeptLogs, search: str = "", status: str | None = None, page: Number = 1
) -> Reply:
    listed = views.StepFilter(search, status, page)
    with logs.reading() as read:
        return Reply(views.overview(client._sync, read, run, listed))


@router.get("/page/runs/{run_id}/step")
def show_step(run: RunId, client: Fleet, logs: KeptLogs, step: str, page: Number = 1) -> Reply:
    with logs.reading() as read:
        return Reply(step_view.step_detail(client._sync._link.store.journal, read(run), step, page))


@router.get("/page/runs/{run_id}/state")
def show_state(run: RunId, client: Fleet, logs: KeptLogs, step: str) -> Reply:
    with logs.reading() as read:
        return Reply(step_view.state_shown(client._sync._link, read(run), step))


@router.get("/page/runs/{run_id}/prompt")
def show_prompt(run: RunId, client: Fleet, logs: KeptLogs, seq: Number) -> Reply:
    with logs.reading() as read:
        return Reply(step_view.prompt(client._sync._link.store.journal, read(run), seq))
