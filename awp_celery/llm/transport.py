"""Sends one HTTP POST to a provider, and knows whether the request got out, and so may have been billed."""

import math
import os
import ssl
import time
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

import httpcore

from awp_celery.errors import LimitExceeded
from awp_celery.interrupt import Interrupt
from awp_celery.llm.connection import CONNECTION_ERRORS, Connection, Peer, TunnelRefused, destination_of
from awp_celery.llm.routing import Route
from awp_celery.llm.sockets import Network, tls_context
from awp_celery.llm.streams.reader import Body, BodyReader
from awp_celery.llm.types import ModelError

# A pool keeps a connection to each of this many servers.
_MOST_KEPT = 3
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
# A few compressed bytes can stand for many, so they are inflated by this many at a time.
_INFLATED_BYTES = 64 * 1024
# How long a finished reply waits for its usage. After that it is charged its whole reservation.
_USAGE_SECONDS = 10.0
# How long the end of the response is waited for after a stream's last event, so that the connection can be reused.
_LINGER_SECONDS = 0.25
# Waking for a piece of a stream costs several times what reading it does. So once a stream has run for a while, its
# pieces are left to gather between reads.
_GATHER_AFTER_SECONDS = 1.0
_GATHER_SECONDS = 0.05
# With many calls in flight they gather from the start, and longer, so that the process wakes no more often than this.
_MOST_WAKES_A_SECOND = 1000
_LONGEST_GATHER_SECONDS = 0.5
# This server offers to keep a connection, and then closes it after a stream. The next call would race with that.
_CLOSES_AFTER_A_STREAM = "llama.cpp"
# A proxy that answers so wants another login, or bars the host. Waiting mends neither.
_LASTING_REFUSALS = (401, 403, 407)


@dataclass(frozen=True, slots=True)
class Response:
    status: int
    # The names are in lower case.
    headers: Mapping[str, str]
    body: Body


class _Arriving(NamedTuple):
    """A response whose head has come."""

    status: int
    headers: Mapping[str, str]
    chunks: Iterator[bytes]

    @property
    def is_success(self) -> bool:
        return self.status < 300


class _Connections:
    """A pool for one call at a time, so that it needs no lock and its sockets have one deadline."""

    def __init__(self) -> None:
        self.network = Network()
        # From the least recently used.
        self._kept: dict[Peer, Connection] = {}

    def take(self, peer: Peer, tls: ssl.SSLContext | None) -> Connection:
        if kept := self._kept.pop(peer, None):
            if not kept.is_stale:
                return kept
            kept.close()
        return Connection(peer, self.network, tls)

    def keep(self, peer: Peer, connection: Connection) -> None:
        self._kept[peer] = connection
        if len(self._kept) > _MOST_KEPT:
            self._kept.pop(next(iter(self._kept))).close()


# The pools that no call is using. The latest is taken first, whichever thread made it, since its connection is
# the likeliest to be open still.
_idle: deque[_Connections] = deque()
_busy: set[_Connections] = set()


def _forget_parents_connections() -> None:
    global _idle
    _busy.clear()
    _idle = deque()


os.register_at_fork(after_in_child=_forget_parents_connections)


def post(
    route: Route, content: bytes, reader: BodyReader, *, timeout: float, interrupt: Interrupt
) -> Response:
    """Give the response, whatever its status, or raise ModelError if none came whole within `timeout` seconds.

    `reader` is fed the response's body as it arrives.
    """
    try:
        connections = _idle.pop()
    except IndexError:
        connections = _Connections()
    _busy.add(connections)
    try:
        connections.network.begin(timeout, interrupt)
        return _post(connections, route, content, reader, timeout)
    finally:
        _busy.discard(connections)
        _idle.append(connections)


def _post(
    connections: _Connections, route: Route, content: bytes, reader: BodyReader, timeout: float
) -> Response:
    network = connections.network
    try:
        peer, head = destination_of(route.url, route.headers, route.proxy)
        tls = tls_context(with_certificates=True) if peer.tls_name else None
    except (ValueError, OSError) as error:
        raise ModelError(
            "not_configured",
            f"Cannot set up a connection to {route.address}: {route.redact(str(error))}. "
            f"Check {route.url_variable}, the proxy variables and SSL_CERT_FILE.",
        ) from None
    try:
        connection = connections.take(peer, tls)
    except CONNECTION_ERRORS as error:
        raise _unanswered_call(route, error, network, timeout, sent=False) from None
    is_kept = False
    try:
        sent = connection.send(head, content)
        try:
            status, headers = connection.read_head()
        except CONNECTION_ERRORS as error:
            raise _unanswered_call(route, error, network, timeout, sent) from None
        body = _read_within_limits(
            route, _Arriving(status, headers, connection.body()), reader, network, timeout
        )
        will_be_closed = body.is_streamed and headers.get("server") == _CLOSES_AFTER_A_STREAM
        is_kept = not will_be_closed and connection.release()
        return Response(status, headers, body)
    finally:
        if is_kept:
            connections.keep(peer, connection)
        else:
            connection.close()


def _read_within_limits(
    route: Route, response: _Arriving, reader: BodyReader, network: Network, timeout: float
) -> Body:
    try:
        return _read(route, response, reader, network, timeout)
    except (LimitExceeded, zlib.error) as error:
        if not response.is_success:  # The status still tells what went wrong, and that nothing was billed.
            return Body({}, "", is_complete=False)
        if isinstance(error, LimitExceeded):
            raise ModelError("bad_reply", str(error), retryable=False, maybe_billed=True) from None
        message = f"The reply from {route.address} cannot be decompressed. Check any proxy in between."
        raise ModelError("bad_reply", message, maybe_billed=True) from None


def _read(route: Route, response: _Arriving, reader: BodyReader, network: Network, timeout: float) -> Body:
    """Read the body. What becomes of the connection does not matter once that is complete."""
    cut: Exception | None = None
    try:
        _feed(reader, response, network)
    except CONNECTION_ERRORS as error:
        cut = error
    except zlib.error:
        if not reader.finished:
            raise
    body = reader.close()
    # A body with no declared length ends where an interrupt shuts the socket, with no error.
    is_interrupted = network.interrupt.fired
    if body.is_complete or not (response.is_success or is_interrupted):
        return body
    if not (cut or is_interrupted or body.is_streamed):
        return body

    cause = cut or httpcore.ReadError("the stream stopped before the reply was finished")
    broken = _broken_call(route, cause, network, timeout, sent=True)
    if broken.kind != "connection":
        raise broken
    promises_stream = "text/event-stream" in response.headers.get("content-type", "")
    is_stream = body.is_streamed or (promises_stream and not body.text)
    # The headers of a stream come before the model's work, and those of a whole body may come after it.
    broken.before_answer = is_stream and not body.began
    if body.began:
        # The provider was at work and each such try is paid for, so it must use up a retry as no outage does.
        broken.unavailable = False
        broken.status = response.status
    raise broken


def _feed(reader: BodyReader, response: _Arriving, network: Network) -> None:
    gather_from = time.monotonic() + _GATHER_AFTER_SECONDS
    events_read = 0
    for chunk in _chunks(response, network):
        reader.feed(chunk)
        if reader.events_read == events_read:
            continue
        events_read = reader.events_read
        if reader.finished:
            network.gather_seconds = 0
            network.wait_at_most(_LINGER_SECONDS if reader.ended else _USAGE_SECONDS)
        else:
            network.gather_seconds = _gather_seconds(len(_busy), is_young=time.monotonic() < gather_from)
            network.wait_at_most(math.inf)


def _gather_seconds(calls_in_flight: int, *, is_young: bool) -> float:
    when_crowded = min(calls_in_flight / _MOST_WAKES_A_SECOND, _LONGEST_GATHER_SECONDS)
    if when_crowded > _GATHER_SECONDS:
        return when_crowded
    return 0 if is_young else _GATHER_SECONDS


def _chunks(response: _Arriving, network: Network) -> Iterator[bytes]:
    if response.headers.get("content-encoding", "").lower() not in ("gzip", "deflate"):
        yield from response.chunks
        return
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    for packed in response.chunks:
        while chunk := inflater.decompress(packed, _INFLATED_BYTES):
            yield chunk
            packed = inflater.unconsumed_tail
            if packed and (network.expired or network.interrupt.fired):
                raise httpcore.ReadError("stopped while inflating")
            if inflater.eof:
                break
        if inflater.unused_data:  # What follows the compressed data would only pile up.
            return


def _unanswered_call(
    route: Route, error: Exception, network: Network, timeout: float, sent: bool
) -> ModelError:
    """The error for a call whose connection failed before the head of a response had come."""
    broken = _broken_call(route, error, network, timeout, sent)
    broken.before_answer = broken.kind == "connection"
    return broken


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
    if route.proxy:
        return _stopped_at_proxy(route, route.proxy, error, detail)
    message = f"Cannot reach {route.address}: {detail}. Check that it is up, and {route.url_variable}."
    return ModelError("connection", message, unavailable=True)


def _stopped_at_proxy(route: Route, proxy: str, error: Exception, detail: str) -> ModelError:
    without_login = urlsplit(proxy).netloc.rpartition("@")[2]
    cause = f"Cannot reach {route.address} through the proxy {without_login}: {detail}."
    if isinstance(error, TunnelRefused) and error.status in _LASTING_REFUSALS:
        remedy = (
            "Check the login in HTTPS_PROXY and that the proxy allows the host, or list the host in NO_PROXY."
        )
        return ModelError("connection", f"{cause} {remedy}", retryable=False)
    remedy = f"Check that both are up, the proxy variables and {route.url_variable}."
    return ModelError("connection", f"{cause} {remedy}", unavailable=True)
