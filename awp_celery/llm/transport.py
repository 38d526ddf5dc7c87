"""Sends one HTTP POST to a provider, and knows whether the request got out, and so may have been billed."""

import functools
import os
import ssl
import threading
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import httpx

from awp_celery.errors import LimitExceeded
from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm.routing import Route
from awp_celery.llm.sockets import Network
from awp_celery.llm.types import ModelError

# Many servers drop an idle connection after 5 s. Leaving first avoids racing with that.
_POOL_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=2, keepalive_expiry=4)
_COMMON_HEADERS = (
    ("content-type", "application/json"),
    ("accept", "application/json"),
    ("accept-encoding", "gzip"),
    ("user-agent", "awp-celery"),
)
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


@dataclass(frozen=True, slots=True)
class Response:
    status: int
    headers: httpx.Headers
    text: str


class _Connections:
    """A pool for one call at a time, because the upkeep of a shared one grows with the square of its size."""

    def __init__(self) -> None:
        self.network = Network()
        self._transports: dict[tuple[bool, str | None], httpx.HTTPTransport] = {}

    def transport(self, secure: bool, proxy: str | None) -> httpx.HTTPTransport:
        if (secure, proxy) not in self._transports:
            self._transports[secure, proxy] = open_transport(self.network, secure, proxy)
        return self._transports[secure, proxy]


def open_transport(network: Network, secure: bool, proxy: str | None) -> httpx.HTTPTransport:
    """An httpx transport whose sockets keep the network's deadline and heed its interrupt."""
    with _tls_lock:
        context = _tls_context(secure)
    transport = httpx.HTTPTransport(verify=context, proxy=proxy, limits=_POOL_LIMITS)
    # httpx has no argument for httpcore's network backend. The deadline tests fail without this.
    transport._pool._network_backend = network
    return transport


class _Body(httpx.SyncByteStream):
    """A request's body, which notes when all of it has been written."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self.sent = False

    def __iter__(self) -> Iterator[bytes]:
        yield self._content
        # Reached only once the last byte is written. No provider acts on part of a request.
        self.sent = True


# The pools that no call is using. The latest is taken first, whichever thread made it, since its connection is
# the likeliest to be open still.
_idle: deque[_Connections] = deque()
_tls_lock = threading.Lock()


def _forget_parents_connections() -> None:
    global _idle, _tls_lock
    _idle = deque()
    _tls_lock = threading.Lock()


os.register_at_fork(after_in_child=_forget_parents_connections)


def post(route: Route, content: bytes, *, timeout: float, interrupt: Interrupt, limits: Limits) -> Response:
    """Give the response, whatever its status, or raise ModelError if none came whole within `timeout` seconds."""
    try:
        connections = _idle.pop()
    except IndexError:
        connections = _Connections()
    try:
        connections.network.begin(timeout, interrupt)
        return _post(connections, route, content, timeout, limits)
    finally:
        _idle.append(connections)


def _post(
    connections: _Connections, route: Route, content: bytes, timeout: float, limits: Limits
) -> Response:
    body = _Body(content)
    network = connections.network
    try:
        url = _parsed_url(route.url)
        transport = connections.transport(url.scheme == "https", route.proxy)
    except (httpx.InvalidURL, ValueError, OSError) as error:
        raise ModelError(
            "not_configured",
            f"Cannot set up a connection to {route.address}: {route.redact(str(error))}. "
            f"Check {route.url_variable}, the proxy variables and SSL_CERT_FILE.",
        ) from None
    sizing = (("host", url.netloc.decode()), ("content-length", str(len(content))))
    request = httpx.Request("POST", url, headers=(*sizing, *_COMMON_HEADERS, *route.headers), stream=body)
    response = None
    try:
        response = transport.handle_request(request)
        try:
            return Response(response.status_code, response.headers, _read(response, network, limits))
        finally:
            response.close()
    except LimitExceeded as error:
        raise ModelError("bad_reply", str(error), retryable=False, maybe_billed=True) from None
    except zlib.error:
        message = f"The reply from {route.address} cannot be decompressed. Check any proxy in between."
        raise ModelError("bad_reply", message, maybe_billed=True) from None
    except httpx.TransportError as error:
        broken = _broken_call(route, error, network, timeout, body.sent)
        broken.before_answer = broken.kind == "connection" and response is None
        raise broken from None


def _read(response: httpx.Response, network: Network, limits: Limits) -> str:
    try:
        text = _read_within_limit(response, limits).decode("utf-8-sig", errors="replace")
        # A body with no declared length ends where an interrupt shuts the socket, and looks whole.
        if network.interrupt.fired and not text.rstrip().endswith("}"):
            raise httpx.ReadError("interrupted")
    except (httpx.TransportError, LimitExceeded, zlib.error):
        if response.is_success or network.interrupt.fired:
            raise
        return ""  # The status still tells what went wrong, and that nothing was billed.
    return text


def _read_within_limit(response: httpx.Response, limits: Limits) -> bytearray:
    compressed = response.headers.get("content-encoding", "").lower() in ("gzip", "deflate")
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if compressed else None
    content = bytearray()
    received = 0
    for chunk in response.iter_raw():
        received += len(chunk)
        if inflater:
            # One byte over the size limit is enough to refuse the reply.
            room = limits.reply_bytes + 1 - len(content)
            content += inflater.decompress(chunk, room)
        else:
            content += chunk
        limits.check("reply_bytes", max(received, len(content)), "The model's reply")
    return content


def _broken_call(route: Route, error: Exception, network: Network, timeout: float, sent: bool) -> ModelError:
    """The error for a call whose connection failed. `sent` is whether the whole request had been written."""
    if network.interrupt.fired:
        return ModelError("interrupted", f"The call to {route.model} was interrupted.", maybe_billed=sent)
    if network.expired:
        message = (
            f"{route.model} at {route.address} did not finish within {timeout:g} s. "
            "Allow more time, or ask for a shorter answer."
        )
        return ModelError("timeout", message, maybe_billed=sent)
    detail = route.redact(str(error)).rstrip(".") or type(error).__name__
    if sent:
        message = f"The connection to {route.address} broke during the call: {detail}. Try again."
        return ModelError("connection", message, maybe_billed=True, unavailable=True)
    if "CERTIFICATE_VERIFY_FAILED" in detail:
        message = (
            f"{route.address} is not trusted: {detail}. Set SSL_CERT_FILE to its authority's certificate."
        )
        return ModelError("connection", message, retryable=False)
    if "WRONG_VERSION_NUMBER" in detail or "RECORD_LAYER_FAILURE" in detail:
        message = f"{route.address} does not speak TLS. Start {route.url_variable} with http://."
        return ModelError("connection", message, retryable=False)
    message = f"Cannot reach {route.address}: {detail}. Check that it is up, and {route.url_variable}."
    return ModelError("connection", message, unavailable=True)


@functools.lru_cache(maxsize=64)
def _parsed_url(url: str) -> httpx.URL:
    return httpx.URL(url)


@functools.cache
def _tls_context(with_certificates: bool) -> ssl.SSLContext:
    # Loading certificates takes tens of milliseconds, which plain HTTP need not pay.
    return httpx.create_ssl_context() if with_certificates else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
