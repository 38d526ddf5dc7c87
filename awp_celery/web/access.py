"""Who may ask, for how long, and how much they may send."""

import asyncio

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from awp_celery.errors import LimitExceeded
from awp_celery.limits import Limits
from awp_celery.web import document
from awp_celery.web.callers import Caller
from awp_celery.web.identity import Identities
from awp_celery.web.replies import Problem, Reply
from awp_celery.web.scopes import READING, why_forbidden

# How often the caller of a stream or a long poll is looked up again.
_RECHECK_SECONDS = 1
_ALWAYS = {
    "content-security-policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}


class AccessCheck:
    """Middleware that refuses strangers and missing scopes, and tells each route who is asking."""

    def __init__(self, app: ASGIApp, identities: Identities, limits: Limits) -> None:
        self._app = app
        self._identities = identities
        self._limits = limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        exchange = _Exchange(receive, send, self._limits)
        if scope["path"] == "/health":
            return await self._app(scope, exchange.receive, exchange.send)
        try:
            scope["state"]["caller"] = await self._admit(scope)
        except HTTPException as refusal:
            return await exchange.refuse(scope, refusal)
        if scope["method"] in READING:
            return await self._serve_while_admitted(scope, exchange)
        return await self._app(scope, exchange.receive, exchange.send)

    async def _admit(self, scope: Scope) -> Caller:
        """Who is asking. Raises an HTTPException unless they may."""
        caller = await self._identities.caller(Headers(scope=scope), opens_page=_opens_page(scope))
        if why := why_forbidden(caller, scope["method"], scope["path"]):
            raise HTTPException(403, why)
        return caller

    async def _serve_while_admitted(self, scope: Scope, exchange: "_Exchange") -> None:
        """Serve a request that may stay open for long, and cut it short if its token is revoked meanwhile."""
        serving = asyncio.ensure_future(self._app(scope, exchange.receive, exchange.send))
        try:
            refusal = await self._refusal_during(serving, scope)
            if refusal is None or not exchange.can_be_cut:
                await serving
                return
        finally:
            serving.cancel()
        await asyncio.wait([serving])
        await exchange.refuse(scope, refusal)

    async def _refusal_during(self, serving: asyncio.Future[None], scope: Scope) -> HTTPException | None:
        """Wait until the request has been served, or its caller would no longer be let in."""
        while True:
            await asyncio.wait([serving], timeout=_RECHECK_SECONDS)
            if serving.done():
                return None
            try:
                await self._admit(scope)
            except HTTPException as refusal:
                if refusal.status_code != 503:  # An outage revokes nothing, and the route meets it too.
                    return refusal


class _Exchange:
    """One request and its reply. It limits the size of the request's body, and adds safe headers to the reply."""

    def __init__(self, receive: Receive, send: Send, limits: Limits) -> None:
        self._receive = receive
        self._send = send
        self._limits = limits
        self._received_bytes = 0
        self._has_begun = False
        self._is_streaming = False

    @property
    def can_be_cut(self) -> bool:
        """Whether the reply can still be replaced, or be ended early without breaking it."""
        return self._is_streaming or not self._has_begun

    async def receive(self) -> Message:
        message = await self._receive()
        self._received_bytes += len(message.get("body", b""))
        try:
            self._limits.check("request_bytes", self._received_bytes, "The request's body")
        except LimitExceeded as error:  # FastAPI lets only an HTTPException out of reading a body.
            raise HTTPException(413, str(error)) from None
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in _ALWAYS.items():
                headers.setdefault(name, value)
            self._has_begun = True
            self._is_streaming = "content-length" not in headers
        elif not message.get("more_body"):
            self._is_streaming = False
        await self._send(message)

    async def refuse(self, scope: Scope, refusal: HTTPException) -> None:
        """Answer with the refusal. A stream just ends, and its caller is told when it reconnects."""
        if self._has_begun:
            if self._is_streaming:
                await self.send({"type": "http.response.body", "body": b""})
            return
        reply: ASGIApp = Reply(Problem(refusal.detail), refusal.status_code, refusal.headers)
        # A browser cannot send a token until the page has asked for it, and the page reports an outage itself.
        if _opens_page(scope) and refusal.status_code != 403:
            reply = document.reply(refusal.status_code, refusal.headers)
        await reply(scope, self.receive, self.send)


def _opens_page(scope: Scope) -> bool:
    return bool(scope["method"] == "GET" and scope["path"] == "/")
