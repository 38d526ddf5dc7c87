"""One HTTP/1.1 connection to a provider, directly or through a proxy.

Model calls do not go through httpx, whose layers cost more CPU than all the rest of a call. Each call to one
address has the same head but for its length, so httpx and h11 check and write that once.
"""

import base64
import functools
import ssl
import time
from collections.abc import Iterator
from typing import NamedTuple

import h11
import httpcore
import httpx

from awp_celery.llm.http_response import ResponseParser
from awp_celery.llm.sockets import Network

Headers = tuple[tuple[str, str], ...]

# What a connection raises when it cannot be made, breaks, runs out of time or is interrupted.
CONNECTION_ERRORS = (httpcore.NetworkError, httpcore.ProtocolError, httpcore.ProxyError)

_COMMON_HEADERS = (
    ("content-type", "application/json"),
    ("accept", "application/json"),
    ("accept-encoding", "gzip"),
    ("user-agent", "awp-celery"),
)
_USUAL_PORTS = {"http": 80, "https": 443}
# Many servers drop an idle connection after 5 s. Leaving first avoids racing with that.
_IDLE_SECONDS = 4.0
_READ_BYTES = 64 * 1024
# A head that never ends must not fill the memory.
_MOST_BYTES_WITHOUT_BODY = 100 * 1024


class TunnelRefused(httpcore.ProxyError):
    def __init__(self, status: int) -> None:
        super().__init__(f"the proxy answered {status} {httpx.codes.get_reason_phrase(status)}".strip())
        self.status = status


class Peer(NamedTuple):
    """How a server is reached. Requests with the same peer can share a connection."""

    # Where the socket goes, which is to the proxy if there is one.
    host: str
    port: int
    # The name that the server's certificate must have. It is empty for plain HTTP.
    tls_name: str = ""
    # The request by which a proxy is asked for a tunnel to the server, if one is needed.
    tunnel_request: bytes = b""


class Destination(NamedTuple):
    peer: Peer
    # The head of a POST, without its length and the blank line.
    head: bytes


@functools.lru_cache(maxsize=64)
def destination_of(address: str, headers: Headers, proxy_address: str | None) -> Destination:
    """Where a POST to a URL goes, and how it begins. Raises ValueError if HTTP cannot carry the URL or a header."""
    try:
        url = httpx.URL(address)
        proxy = httpx.Proxy(proxy_address) if proxy_address else None
    except httpx.InvalidURL as error:
        raise ValueError(str(error)) from None
    host, port = _host_and_port(url)
    tls_name = host if url.scheme == "https" else ""
    headers = (("host", url.netloc.decode()), *_COMMON_HEADERS, *headers)
    if proxy is None:
        return Destination(Peer(host, port, tls_name), _head("POST", url.raw_path, headers))

    login: Headers = ()
    if proxy.raw_auth:
        login = (("proxy-authorization", f"Basic {base64.b64encode(b':'.join(proxy.raw_auth)).decode()}"),)
    if not tls_name:
        whole_url = b"http://" + url.netloc + url.raw_path
        return Destination(Peer(*_host_and_port(proxy.url)), _head("POST", whole_url, headers + login))
    server = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    tunnel_request = _head("CONNECT", server.encode(), (("host", server), *login)) + b"\r\n"
    peer = Peer(*_host_and_port(proxy.url), tls_name, tunnel_request)
    return Destination(peer, _head("POST", url.raw_path, headers))


def _host_and_port(url: httpx.URL) -> tuple[str, int]:
    return url.raw_host.decode(), url.port or _USUAL_PORTS[url.scheme]


def _head(method: str, target: bytes, headers: Headers) -> bytes:
    try:
        request = h11.Request(method=method, target=target, headers=list(headers))
    except h11.LocalProtocolError as error:
        raise ValueError(str(error)) from None
    return h11.Connection(h11.CLIENT).send(request).removesuffix(b"\r\n")


class Connection:
    """Carries one request at a time: `send`, `read_head`, `body`, and then `release`."""

    def __init__(self, peer: Peer, network: Network, tls: ssl.SSLContext | None) -> None:
        """Connect. `tls` is for a peer that has a `tls_name`."""
        self._stream = network.connect_tcp(peer.host, peer.port)
        self._response = ResponseParser()
        self._bytes_without_body = 0
        self._is_sent = False
        self._idle_until = 0.0
        try:
            if peer.tunnel_request:
                self._open_tunnel(peer.tunnel_request)
            if tls:
                self._stream.start_tls(tls, peer.tls_name)
        except BaseException:
            self.close()
            raise

    def _open_tunnel(self, request: bytes) -> None:
        self._stream.write(request)
        status, _ = self.read_head()
        if status >= 300:
            raise TunnelRefused(status)
        self._response = ResponseParser()

    def send(self, head: bytes, content: bytes) -> bool:
        """Write a request, and say whether all of it was written. No provider acts on part of one.

        A server may refuse a request and close before it has read it all, so there can be a response either way.
        """
        try:
            # If a server nearby has just closed the connection, the second write fails, and the call is known
            # as unsent.
            self._stream.write(b"%bcontent-length: %d\r\n\r\n" % (head, len(content)))
            self._stream.write(content)
        except httpcore.WriteError:
            self._is_sent = False
        else:
            self._is_sent = True
        return self._is_sent

    def read_head(self) -> tuple[int, dict[str, str]]:
        """The response's status, and its headers by their names in lower case."""
        while not self._response.status:
            self._receive()
        return self._response.status, self._response.headers

    def body(self) -> Iterator[bytes]:
        """The response's body, as it arrives."""
        response = self._response
        while True:
            if response.pieces:
                arrived = b"".join(response.pieces)
                response.pieces.clear()
                self._bytes_without_body = 0
                yield arrived
            if response.is_complete:
                return
            self._receive()

    def _receive(self) -> None:
        if self._response.fault:
            raise httpcore.RemoteProtocolError(self._response.fault)
        if self._bytes_without_body > _MOST_BYTES_WITHOUT_BODY:
            raise httpcore.RemoteProtocolError("the response's headers are too long")
        if received := self._stream.read(_READ_BYTES):
            self._bytes_without_body += len(received)
            self._response.feed(received)
        else:
            self._response.feed_end()

    def release(self) -> bool:
        """End the exchange, and say whether the connection can carry another. If not, it is to be closed."""
        if not (self._is_sent and self._response.allows_reuse):
            return False
        self._response.begin()
        self._bytes_without_body = 0
        self._idle_until = time.monotonic() + _IDLE_SECONDS
        return True

    @property
    def is_stale(self) -> bool:
        """Whether it has been idle too long, or the server has closed it or written to it since it was released."""
        return time.monotonic() > self._idle_until or self._stream.is_readable

    def close(self) -> None:
        self._stream.close()
