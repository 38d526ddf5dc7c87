"""The routes under /v1. Each is a thin call to the client."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Request, Response
from fastapi.security import HTTPBearer
from sse_starlette import EventSourceResponse

from awp_celery.async_client import AsyncClient, AsyncRunHandle
from awp_celery.errors import AwpError, InvalidInput, LimitExceeded, UnknownRun
from awp_celery.fleet.submit.submission import checked_run_id
from awp_celery.results import RunResult, RunSummary
from awp_celery.settings import expand_home
from awp_celery.store.listing import unknown_start
from awp_celery.store.log import unknown_run
from awp_celery.web.bodies import Accepted, Caps, Delivery, File, NewFork, NewRun, Signal, files_of
from awp_celery.web.callers import Asking, Caller
from awp_celery.web.replies import Problem, Reply, as_json

Status = Literal["pending", "running", "suspended", "complete", "partial", "failed", "cancelled"]


def v1_router() -> APIRouter:
    """A new router for routes under /v1."""
    return APIRouter(
        prefix="/v1",
        dependencies=[Depends(HTTPBearer(auto_error=False))],  # This is for the schema. `AccessCheck` checks.
        responses={
            "4XX": {"model": Problem},
            503: {"model": Problem, "description": "Redis is not available."},
        },
        generate_unique_id_function=lambda route: route.name,
    )


router = v1_router()


async def _client(request: Request) -> AsyncClient:
    client: AsyncClient = request.state.client
    return client


Fleet = Annotated[AsyncClient, Depends(_client)]


async def _is_hidden(run_id: str, client: AsyncClient, caller: Caller) -> bool:
    if not caller.is_limited:
        return False
    owner = await asyncio.to_thread(client._sync._link.store.listing.owner, run_id)
    return owner is None or not caller.may_see(owner.tenant, owner.workflow)


async def _run_id(run_id: str, client: Fleet, caller: Asking) -> str:
    """The id that the path names, with no log read. Another's run gets the very answer that a missing one does."""
    if await _is_hidden(checked_run_id(run_id), client, caller):
        raise unknown_run(run_id)
    return run_id


RunId = Annotated[str, Depends(_run_id)]


async def _run(run_id: RunId, client: Fleet) -> AsyncRunHandle:
    return await client.get(run_id)


Run = Annotated[AsyncRunHandle, Depends(_run)]


async def _before(
    client: Fleet,
    caller: Asking,
    before: Annotated[str | None, Query(description="The id of the last run on the page before.")] = None,
) -> str | None:
    """The run that a list goes on from. Here too, another's run is like a missing one."""
    if not before:
        return None
    if await _is_hidden(checked_run_id(before), client, caller):
        raise unknown_start(before)
    return before


Before = Annotated[str | None, Depends(_before)]


@router.get("/caller")
async def get_caller(caller: Asking) -> Caller:
    """Whose token this is, and what it may do."""
    return caller


@router.get("/workflows")
def list_workflows(client: Fleet, caller: Asking) -> list[str]:
    """The names that this token can submit. `awp-celery deploy` adds one; this API cannot."""
    deployed = client._sync._link.store.bundles.deployed_names()
    return [name for name in deployed if caller.workflow in (None, name)]


@router.post("/runs", status_code=202, response_model=Accepted)
async def submit_run(body: NewRun, client: Fleet, caller: Asking, request: Request) -> Reply:
    """Start a run of a deployed workflow. With a `run_id`, the request is safe to repeat."""
    body.tenant = caller.tenant_for(body.tenant)
    _check_chosen_id(body.run_id, caller)
    await _check_deployed(body.workflow, client, caller)
    body.traceparent = body.traceparent or request.headers.get("traceparent")
    return _accepted(await client.submit(**body.keywords()))


@router.get("/runs", response_model=list[RunSummary])
async def list_runs(
    client: Fleet,
    caller: Asking,
    before: Before,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    status: Status | None = None,
    workflow: str | None = None,
    tenant: str | None = None,
) -> Reply:
    """The runs that this token may see, newest first."""
    tenant = caller.tenant_for(tenant)
    workflow = caller.workflow_for(workflow)
    return Reply(await client.runs(limit, status=status, workflow=workflow, tenant=tenant, before=before))


@router.get("/runs/{run_id}", response_model=RunResult)
async def get_status(run: Run) -> Reply:
    """The run as it stands now."""
    return Reply(await run.status())


@router.get(
    "/runs/{run_id}/result",
    response_model=RunResult,
    responses={202: {"model": RunResult, "description": "It has not ended yet."}},
)
async def get_result(run: Run, wait: Annotated[float, Query(ge=0, le=300)] = 0) -> Reply:
    """Wait up to `wait` seconds for the run to end."""
    with suppress(TimeoutError):
        return Reply(await run.result(wait))
    found = await run.status()
    return Reply(found, 200 if found.ended else 202)


@router.get(
    "/runs/{run_id}/events",
    response_class=Response,
    responses={
        200: {"content": {"text/event-stream": {}}},
        204: {"description": "The run has ended, and there are no later events."},
    },
)
async def follow_events(
    run: Run,
    after: Annotated[int, Query(ge=0)] = 0,
    follow: bool = True,
    last_event_id: Annotated[int, Header(ge=0)] = 0,
) -> Response:
    """The run's log as server-sent events, until the run ends. Each event's id is its `seq`."""
    after = max(after, last_event_id)
    facts = await run._call(lambda handle: handle._refresh())
    if facts.ending and after >= facts.last.seq:
        return Response(status_code=204)  # This stops a browser from reconnecting.

    async def stream() -> AsyncIterator[dict[str, str]]:
        with suppress(AwpError):  # It is too late for a status. The caller resumes, and is told then.
            async for event in run._events_after(after, follow=follow):
                yield {"id": str(event.seq), "data": as_json(event)}

    return EventSourceResponse(stream())


@router.get("/runs/{run_id}/files", response_model=list[File])
def list_files(run: Run) -> Reply:
    """The run's inputs, and the files it has made."""
    return Reply(files_of(run._sync._refresh()))


@router.get(
    "/runs/{run_id}/files/{path:path}",
    response_class=Response,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
async def get_file(run: Run, path: str) -> Response:
    """The content of one of the run's files. It is always sent as a download, because a model may have written it."""
    with _refused_as(404):
        content = await run.read_file(path)
    disposition = f"attachment; filename*=UTF-8''{quote(PurePosixPath(path).name, safe='')}"
    return Response(content, 200, {"content-disposition": disposition}, "application/octet-stream")


@router.post("/runs/{run_id}/cancel", response_model=RunResult)
async def cancel_run(run: Run) -> Reply:
    """Stop the run and keep what has finished. It does nothing to an ended run."""
    await run.cancel()
    return await _served(run)


@router.post("/runs/{run_id}/signals", response_model=Delivery)
async def send_signal(run: Run, body: Signal, caller: Asking) -> Reply:
    """Wake a wait, or answer a request for approval. The status lists the awaited names under `waiting`."""
    facts = await run._call(lambda handle: handle._refresh())
    with _refused_as(409 if facts.ending else 422):
        delivered = await run._call(
            lambda handle: handle._signal(body.name, body.payload, body.signal_id, by=f"token:{caller.name}")
        )
    await _serve(run)
    return Reply(Delivery(delivered))


@router.post("/runs/{run_id}/retry", response_model=RunResult)
async def retry_run(run: Run, body: Caps | None = None) -> Reply:
    """Reopen a partial, failed or cancelled run, to do only what is left."""
    with _refused_as(409):
        await run.retry(**dict(body or Caps()))
    return await _served(run)


@router.post("/runs/{run_id}/fork", status_code=202, response_model=Accepted)
async def fork_run(run: Run, body: NewFork, client: Fleet, caller: Asking) -> Reply:
    """Start a new run that reuses this one's results from before a step."""
    _check_chosen_id(body.run_id, caller)
    if body.workflow:
        await _check_deployed(body.workflow, client, caller)
    return _accepted(await run.fork(body.step, workflow=body.workflow, run_id=body.run_id))


@router.delete("/runs/{run_id}", status_code=204)
async def delete_run(run: Run) -> None:
    """Remove an ended run for good, with its child runs and files."""
    with _refused_as(409):
        await run.delete()


async def _check_deployed(name: str, client: AsyncClient, caller: Caller) -> None:
    """Refuse any name but that of a deployed workflow which the caller may run.

    The client would take an unknown name for a folder on this host.
    """
    caller.workflow_for(name)
    deployed = await asyncio.to_thread(list_workflows, client, caller)
    if name not in deployed or expand_home(name).name != name:
        raise HTTPException(
            404,
            f"No workflow is deployed as {name!r} (deployed: {', '.join(deployed) or 'none'}). "
            "Someone with access to the fleet's Redis registers one with `awp-celery deploy DIR`.",
        )


def _check_chosen_id(run_id: str | None, caller: Caller) -> None:
    """Keep a limited caller from taking the id that a child of another's run is going to have."""
    if caller.is_limited and run_id and "::" in run_id:
        raise InvalidInput("An id with `::` in it is for a child run.", remedy="Choose another id.")


def _accepted(run: AsyncRunHandle) -> Reply:
    return Reply(Accepted(run.run_id), 202, {"location": f"/v1/runs/{run.run_id}"})


async def _serve(run: AsyncRunHandle) -> None:
    """See that the run has a worker if the fleet is embedded. Nobody else would, for one from before this process."""
    await run._call(lambda handle: handle._serve(handle._refresh().spec.queue))


async def _served(run: AsyncRunHandle) -> Reply:
    await _serve(run)
    return Reply(await run.status())


@contextmanager
def _refused_as(status: int) -> Iterator[None]:
    """Give this HTTP status to an InvalidInput in the block, unless it is of a kind that has a status of its own."""
    try:
        yield
    except (UnknownRun, LimitExceeded):
        raise
    except InvalidInput as error:
        raise HTTPException(status, str(error)) from None
