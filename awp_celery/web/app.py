"""Puts the web app together, and serves it."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypedDict

import uvicorn
from fastapi import APIRouter, FastAPI, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from starlette.types import Lifespan

from awp_celery.async_client import AsyncClient
from awp_celery.client import Client
from awp_celery.errors import AwpError, InvalidInput, StoreUnavailable
from awp_celery.settings import load_settings
from awp_celery.telemetry import metrics
from awp_celery.web import api, console, spend, stream, waits
from awp_celery.web.access import AccessCheck
from awp_celery.web.api import Fleet
from awp_celery.web.identity import Identities, is_loopback
from awp_celery.web.logs import Logs
from awp_celery.web.openapi import DescribedApp
from awp_celery.web.replies import Problem, explain

router = APIRouter(generate_unique_id_function=lambda route: route.name)


class _State(TypedDict):
    """What every request finds in `request.state`."""

    client: AsyncClient
    logs: Logs


@router.get("/health", responses={503: {"model": Problem}})
def health(client: Fleet) -> dict[str, str]:
    """Whether Redis answers. It needs no token."""
    connection = client._sync._link.store.connection
    try:
        connection.do(connection.redis.ping)
    except StoreUnavailable:  # Anyone may ask, so the address is left out.
        raise StoreUnavailable("Redis is not available. Any route under /v1 says why.") from None
    return {"status": "ok"}


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(client: Fleet) -> Response:
    """The metrics of the whole fleet, in Prometheus's format. The token may be held to no tenant or workflow."""
    return Response(metrics.render(client._sync._link.store), media_type=metrics.CONTENT_TYPE)


def routed_app(lifespan: Lifespan[FastAPI] | None = None) -> FastAPI:
    """An app that has the routes and no more, which is enough to describe them."""
    # The stock documentation pages load their scripts from a CDN.
    app = DescribedApp(title="awp-celery", version="1", lifespan=lifespan, docs_url=None, redoc_url=None)
    app.include_router(api.router)
    app.include_router(waits.router)
    app.include_router(spend.router)
    app.include_router(stream.router)
    app.include_router(console.router)
    app.include_router(router)
    return app


def make_app(client: AsyncClient, *, on_loopback: bool = True) -> FastAPI:
    """The app around this client, which it closes when it stops. Off loopback, it always asks for a token."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[_State]:
        async with client:
            yield {"client": client, "logs": Logs(client._sync._link.store.log)}

    app = routed_app(lifespan)
    app.add_exception_handler(AwpError, explain)
    app.add_exception_handler(RequestValidationError, explain)
    link = client._sync._link
    identities = Identities(link.settings, link.store.tokens, on_loopback=on_loopback)
    app.add_middleware(AccessCheck, identities=identities, limits=link.settings.limits)
    return app


def _has_tokens() -> bool:
    if load_settings().api_token:
        return True
    with Client() as client:
        return client._link.store.tokens.exist()


def serve(host: str, port: int, announce: Callable[[str], None]) -> None:
    """Serve until stopped. `announce` is given the URL once the port is bound."""
    if not (is_loopback(host) or _has_tokens()):
        raise InvalidInput(
            f"{host} is not a loopback address, so others could start and read runs. "
            "Set AWP_API_TOKEN to a long random value, run `awp-celery token create`, or leave out --host."
        )
    is_ipv6 = ":" in host
    family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
    shown = f"[{host}]" if is_ipv6 else host
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]  # The rest repeats the address.
        raise InvalidInput(f"Cannot listen on {shown}:{port}: {reason}. Change --host or --port.") from None
    with listener:
        # Connections inherit this. Without it, each reply on one that is kept alive waits 40 ms for an ACK.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client = AsyncClient()
        client._sync._link.store.connection.check_address()
        app = make_app(client, on_loopback=is_loopback(host))
        config = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=5)
        announce(f"http://{shown}:{listener.getsockname()[1]}")
        uvicorn.Server(config).run([listener])
