"""The route for the text that models are writing."""

from collections.abc import AsyncIterator
from contextlib import suppress

from fastapi import Response
from sse_starlette import EventSourceResponse

from awp_celery.errors import AwpError
from awp_celery.run_handle import RunHandle
from awp_celery.web import api
from awp_celery.web.replies import as_json

# A watcher that takes nothing for this long is dropped.
_SEND_TIMEOUT_SECONDS = 60

router = api.v1_router()


@router.get(
    "/runs/{run_id}/stream",
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}, 204: {"description": "The run has ended."}},
)
async def stream_text(run: api.Run) -> Response:
    """The text that models are writing for the run and its children, as server-sent events, until the run ends.

    Each event has `run_id`, `step`, `name`, `call`, `kind` and `text`. The kind `text` adds to what that call has
    written, `end` says that its reply is whole, and `restart` says to drop it. Every connection gets the calls that
    are under way from their start, so drop what is unfinished when you connect again.
    """
    # The run is watched before the headers go out, so a caller who has those misses nothing.
    reader, queue = await run._call(RunHandle._begin_watching)
    if reader.is_over:
        return Response(status_code=204)  # This stops a browser from reconnecting.

    async def events() -> AsyncIterator[dict[str, str]]:
        with suppress(AwpError):  # It is too late for a status. The caller connects again, and is told then.
            async for news in run._live_text(reader, queue):
                yield {"data": as_json(news)}

    return EventSourceResponse(events(), send_timeout=_SEND_TIMEOUT_SECONDS)
