"""Finds out who sent a request: the operator, the holder of a stored token, or someone on this machine."""

import asyncio
import hmac
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from awp_celery.errors import StoreUnavailable
from awp_celery.settings import Settings
from awp_celery.store.tokens import LOCAL, OPERATOR, PREFIX, Tokens
from awp_celery.web.callers import Caller

_CHALLENGE = {"www-authenticate": "Bearer"}
_NO_TOKEN = (
    "Send a token as `Authorization: Bearer ...`: "
    "one from `awp-celery token create`, or the value of the server's AWP_API_TOKEN."
)
_UNKNOWN_TOKEN = (
    "This token has been revoked, or is not one of this fleet's. `awp-celery token create` makes one."
)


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


class Identities:
    """Nothing is cached, so a token works on every server once it is created, and on none once it is revoked."""

    def __init__(self, settings: Settings, tokens: Tokens, *, on_loopback: bool) -> None:
        self._tokens = tokens
        self._operators_token = settings.api_token.get_secret_value().encode() if settings.api_token else None
        # Whether requests need no token for as long as none is stored.
        self._may_be_open = on_loopback and not self._operators_token

    async def caller(self, headers: Headers, *, opens_page: bool) -> Caller:
        """Who sent these headers. Raises an HTTPException for a stranger, and with 503 if Redis cannot say."""
        given = _bearer_token(headers)
        if self._operators_token and hmac.compare_digest(given.encode("latin-1"), self._operators_token):
            return Caller(OPERATOR)
        foreign = why_foreign(headers, opens_page=opens_page)
        try:
            if given.startswith(PREFIX):
                return await self._holder(given)
            is_open = self._may_be_open and not await asyncio.to_thread(self._tokens.exist)
        except StoreUnavailable as error:
            if self._may_be_open and not foreign:
                raise HTTPException(503, str(error)) from None
            # This may be a stranger, so the address is left out.
            told = "Redis is not available, so the token cannot be checked. Try again; `awp-celery doctor` says why."
            raise HTTPException(503, told) from None
        if not is_open:
            raise HTTPException(401, _NO_TOKEN, _CHALLENGE)
        if foreign:
            raise HTTPException(403, foreign)
        return Caller(LOCAL)

    async def _holder(self, token: str) -> Caller:
        grant = await asyncio.to_thread(self._tokens.find, token)
        if grant is None:
            raise HTTPException(401, _UNKNOWN_TOKEN, _CHALLENGE)
        return Caller(grant.name, grant.tenant, grant.workflow, grant.scopes)


def _bearer_token(headers: Headers) -> str:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""
