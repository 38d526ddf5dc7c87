"""Who may ask, and how much they may send."""

import hmac
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from awp_celery.errors import LimitExceeded
from awp_celery.settings import Settings
from awp_celery.web import document
from awp_celery.web.callers import Caller
from awp_celery.web.replies import Problem, Reply

_CHALLENGE = {"www-authenticate": "Bearer"}
_ALWAYS = {
    "content-security-policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def why_foreign(headers: Headers, *, opens_page: bool) -> str | None:
    """Why a request may come from another site, or None if it cannot.

    This is for a server with no token, which any site that the user has open could reach through their browser.
    """
    host = headers.get("host", "")
    name = ""
    with suppress(ValueError):
        name = urlsplit(f"//{host}").hostname or ""
    if not is_loopback(name):
        return "The Host header must name localhost. To serve under another name, set AWP_API_TOKEN."
    same_origin = headers.get("origin", f"http://{host}") == f"http://{host}"
    same_site = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
    # A link from elsewhere may open the page, which holds no data and does nothing by itself.
    if opens_page or (same_origin and same_site):
        return None
    return "Requests from other sites are refused. Call the API from a server, or use its own page."


class AccessCheck:
    """Middleware that refuses strangers, limits the size of a request's body, and adds safe headers to each reply."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._token = settings.api_token.get_secret_value().encode() if settings.api_token else None
        self._limits = settings.limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            try:
                self._limits.check("request_bytes", received, "The request's body")
            except LimitExceeded as error:  # FastAPI lets only an HTTPException out of reading a body.
                raise HTTPException(413, str(error)) from None
            return message

        async def hardened(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _ALWAYS.items():
                    headers.setdefault(name, value)
            await send(message)

        scope["state"]["caller"] = Caller("AWP_API_TOKEN" if self._token else "localhost")
        responder = self._refusal(scope) or self._app
        return await responder(scope, counted, hardened)

    def _refusal(self, scope: Scope) -> ASGIApp | None:
        """The reply that refuses this request, or None if it may go on."""
        headers = Headers(scope=scope)
        opens_page = scope["method"] == "GET" and scope["path"] == "/"
        if not self._token:
            why = why_foreign(headers, opens_page=opens_page)
            return Reply(Problem(why), 403) if why else None
        if scope["path"] == "/health" or _bears(headers, self._token):
            return None
        if opens_page:  # A browser cannot send the token until the page has asked for it.
            return document.reply(401, _CHALLENGE)
        problem = Problem("Send the value of AWP_API_TOKEN as `Authorization: Bearer ...`.")
        return Reply(problem, 401, _CHALLENGE)


def _bears(headers: Headers, token: bytes) -> bool:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), token)
