"""Makes an HTTP request that is bounded in time and size. Each redirect is checked like the first address."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import httpx

from awp_celery.definition.files.text import decode
from awp_celery.interrupt import Interrupt
from awp_celery.llm.sockets import Network, open_transport
from awp_celery.tools import addresses
from awp_celery.tools.errors import ToolError

_MAX_REDIRECTS = 10
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_DEFAULT_HEADERS = {"accept": "*/*", "user-agent": "awp-celery"}
_SET_BY_US = frozenset({"host", "content-length", "transfer-encoding", "accept-encoding", "connection"})
# Any other header may be a credential, whatever its name.
_FOR_ANY_ORIGIN = frozenset({"accept", "accept-language", "content-type", "range", "user-agent"})


@dataclass(frozen=True, slots=True)
class Request:
    method: str
    url: str
    # Their names are in lower case.
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | None = None


@dataclass(frozen=True, slots=True)
class Terms:
    """The bounds on a request, which hold for it and its redirects together."""

    seconds: float
    interrupt: Interrupt
    max_bytes: int
    # What may be reached besides public addresses. None lifts the check, for an address the operator chose.
    allowed_hosts: Sequence[str] | None
    # The check sees only the address connected to, so a proxy is for unchecked requests alone.
    proxy: str | None = None
    follows_redirects: bool = True
    # Where only the status matters, a body that drips or is broken must not fail the request.
    reads_body: bool = True


@dataclass(frozen=True, slots=True)
class Page:
    """The response to a request."""

    status: int
    headers: httpx.Headers
    content: bytes
    charset: str | None
    # Whether the body was longer than `Terms.max_bytes`.
    is_cut: bool

    @property
    def text(self) -> str:
        if self.charset:
            with suppress(LookupError, ValueError):
                return self.content.decode(self.charset, errors="replace")
        return decode(self.content)


class _CheckedNetwork(Network):
    """Checks the very address that it connects to, so a name cannot change its answer after the check."""

    def __init__(self, terms: Terms) -> None:
        self.begin(terms.seconds, terms.interrupt)
        self._allowed = terms.allowed_hosts
        self._host = ""

    def aim_at(self, host: str) -> None:
        """Name the host of the next connection. A host that is itself an address is checked at once."""
        self._host = host
        if addresses.literal(host) is not None:
            self._check(host)

    def _connect(self, family: int, address: tuple[Any, ...]) -> Any:
        self._check(address[0])
        return super()._connect(family, address)

    def _check(self, spelled: str) -> None:
        if self._allowed is None:
            return
        address = addresses.literal(spelled)
        if address is None or not addresses.may_reach(self._host, address, self._allowed):
            raise ToolError(
                403, f"{self._host} is not a public address. The operator can allow it in http_allowed_hosts."
            )


def fetch(request: Request, terms: Terms) -> Page:
    """Make the request, and follow its redirects if the terms say so.

    Raises ToolError: 400 malformed, 403 refused, 408 late or interrupted, 502 unreachable or unreadable.
    """
    network = _CheckedNetwork(terms)
    may_have_acted = False
    for _ in range(_MAX_REDIRECTS + 1):
        try:
            url = _parse(request.url)
            page = _exchange(request, url, network, terms)
        except ToolError as error:
            if may_have_acted and error.status in (400, 403):  # These would say that nothing was done.
                raise ToolError(
                    502, f"The request was sent, but its redirect was not followed. {error}"
                ) from None
            raise
        may_have_acted |= request.method not in ("GET", "HEAD")
        if not (terms.follows_redirects and _is_redirect(page.status, page.headers)):
            return page
        request = _redirected(request, url, page)
    raise ToolError(502, f"{url.host} redirects more than {_MAX_REDIRECTS} times. Try another address.")


def _parse(text: str, base: httpx.URL | None = None) -> httpx.URL:
    """The HTTP URL that the text spells. With `base`, the text is the location of a redirect from there."""
    with suppress(httpx.InvalidURL, ValueError):
        url = base.join(text) if base else httpx.URL(text.strip())
        if url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 2**16:
            return url
    if base:
        raise ToolError(502, f"{base.host} redirects to something that is no HTTP URL. Try another address.")
    raise ToolError(400, "That is not a usable URL. Give one such as https://example.com/page.")


def _exchange(request: Request, url: httpx.URL, network: _CheckedNetwork, terms: Terms) -> Page:
    """Send one request and read its response, without following a redirect."""
    network.aim_at(url.raw_host.decode())
    try:
        outgoing = httpx.Request(request.method, url, headers=_headers(request, url), content=request.body)
        with (
            open_transport(network, url.scheme == "https", terms.proxy) as transport,
            closing(transport.handle_request(outgoing)) as response,
        ):
            status, headers = response.status_code, response.headers
            wants_body = terms.reads_body and not _is_redirect(status, headers)
            content = _read(response, terms.max_bytes + 1) if wants_body else b""
        if terms.interrupt.fired:  # A body with no declared length ends there, and looks whole.
            raise InterruptedError
    except (httpx.LocalProtocolError, UnicodeError):
        raise ToolError(400, "A header is not valid HTTP. Use one line of ASCII for each.") from None
    except (httpx.TransportError, OSError, zlib.error) as error:
        if terms.interrupt.fired:
            raise ToolError(408, f"The request to {url.host} was interrupted.") from None
        if network.expired:
            late = f"{url.host} did not finish within {terms.seconds:.3g} s. Allow more time."
            raise ToolError(408, late) from None
        detail = str(error).rstrip(".") or type(error).__name__
        raise ToolError(502, f"The request to {url.host} failed: {detail}. Check the address.") from None
    is_cut = len(content) > terms.max_bytes
    return Page(status, headers, content[: terms.max_bytes], response.charset_encoding, is_cut)


def _headers(request: Request, url: httpx.URL) -> dict[str, str]:
    headers = _DEFAULT_HEADERS | {"accept-encoding": "gzip"}
    if url.userinfo:
        login = base64.b64encode(f"{url.username}:{url.password}".encode())
        headers["authorization"] = f"Basic {login.decode()}"
    return headers | {name: value for name, value in request.headers.items() if name not in _SET_BY_US}


def _read(response: httpx.Response, most: int) -> bytes:
    """Read and decompress a body, and stop once there are `most` bytes of it."""
    compressed = response.headers.get("content-encoding", "").lower() in ("gzip", "deflate")
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if compressed else None
    content = bytearray()
    for chunk in response.iter_raw():
        content += inflater.decompress(chunk, most - len(content)) if inflater else chunk
        if len(content) >= most or (inflater and inflater.eof):
            break
    return bytes(content)


def _is_redirect(status: int, headers: httpx.Headers) -> bool:
    return status in (301, 302, 303, 307, 308) and "location" in headers


def _redirected(request: Request, source: httpx.URL, page: Page) -> Request:
    """The request that follows a redirect. It takes no credentials to another origin."""
    target = _parse(page.headers["location"], source)
    request = replace(request, url=str(target))
    if (target.scheme, target.netloc) != (source.scheme, source.netloc):
        harmless = {name: value for name, value in request.headers.items() if name in _FOR_ANY_ORIGIN}
        request = replace(request, headers=harmless)
    # As in a browser, a 303 turns anything but HEAD into GET, and a 301 or 302 does so to POST.
    is_see_other = page.status == 303 and request.method != "HEAD"
    is_moved_post = page.status in (301, 302) and request.method == "POST"
    if is_see_other or is_moved_post:
        request = replace(request, method="GET", body=None)
    return request
