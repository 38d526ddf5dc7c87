"""Sockets that keep a total deadline and can be interrupted, for `connection.py` and for httpx.

httpx times each read and write separately, so a reply that drips never times out. Here every
operation gets only the time that the whole call has left.
"""

import errno
import functools
import ipaddress
import os
import select
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import httpcore
import httpx

from awp_celery.interrupt import Interrupt

_T = TypeVar("_T")

# An address that drops packets must leave time for the next one.
_CONNECT_SECONDS = 15.0
# Shutting a socket down does not wake a pending connect on every system.
_CONNECT_POLL_SECONDS = 0.05
_LONGEST_WAIT_SECONDS = 1_000_000.0
# A NAT may forget a connection that is silent for 60 s, as one is while a model thinks. A peer that has gone is noticed
# after two minutes. macOS calls the first of these TCP_KEEPALIVE, and Linux TCP_KEEPIDLE.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPALIVE": 30, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 6}
_KEEP_ALIVE_OPTIONS = [
    (getattr(socket, name), value) for name, value in _KEEP_ALIVE.items() if hasattr(socket, name)
]

# Calls that start together must not each load the certificates.
_tls_lock = threading.Lock()


def _forget_parents_lock() -> None:
    global _tls_lock
    _tls_lock = threading.Lock()


os.register_at_fork(after_in_child=_forget_parents_lock)


class Network(httpcore.NetworkBackend):
    """Connections that serve one call at a time. `begin` sets the terms for the next."""

    def __init__(self) -> None:
        self.begin(0, Interrupt())

    def begin(self, timeout: float, interrupt: Interrupt) -> None:
        self._deadline = self._total_deadline = time.monotonic() + timeout
        self.interrupt = interrupt
        # A read that finds nothing waits at least this long, so that more can gather for it.
        self.gather_seconds = 0.0

    def wait_at_most(self, seconds: float) -> None:
        """Give up this long from now, if that is before the call's own deadline. A later call to this replaces it."""
        self._deadline = min(time.monotonic() + seconds, self._total_deadline)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._deadline

    def seconds_left(self) -> float:
        """The time that the call has left. Raises an OSError once it is interrupted or has none."""
        if self.interrupt.fired:
            raise InterruptedError("interrupted")
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError("deadline passed")
        return min(left, _LONGEST_WAIT_SECONDS)

    def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[Any] | None = None,
    ) -> "Stream":
        try:
            *earlier, last = self._resolve(host, port)
            for family, _, _, _, address in earlier:
                with suppress(OSError):
                    return self._connect(family, address)
            # Only the last address's error is reported.
            family, _, _, _, address = last
            return self._connect(family, address)
        except (OSError, UnicodeError) as error:
            raise httpcore.ConnectError(str(error)) from None

    def _resolve(self, host: str, port: int) -> list[Any]:
        """Look up the host's addresses. The resolver takes no timeout, so it gets a thread that can be left behind."""
        self.seconds_left()
        if literal := _as_address(host, port):
            return literal
        answers: SimpleQueue[list[Any] | Exception] = SimpleQueue()

        def look_up() -> None:
            try:
                answers.put(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
            except Exception as error:
                answers.put(error)

        threading.Thread(target=look_up, name="awp-resolver", daemon=True).start()
        while True:
            with suppress(Empty):
                answer = answers.get(timeout=min(self.seconds_left(), _CONNECT_POLL_SECONDS))
                if isinstance(answer, Exception):
                    raise answer
                return answer

    def _connect(self, family: int, address: tuple[Any, ...]) -> "Stream":
        self.seconds_left()
        sock = socket.socket(family, socket.SOCK_STREAM)
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _keep_alive(sock)
            sock.setblocking(False)
            code = sock.connect_ex(address)
            give_up = time.monotonic() + _CONNECT_SECONDS
            while code == errno.EINPROGRESS:
                if _ready(sock, select.POLLOUT, min(self.seconds_left(), _CONNECT_POLL_SECONDS)):
                    code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                elif time.monotonic() > give_up:
                    code = errno.ETIMEDOUT
            if code:
                raise OSError(code, os.strerror(code))
        except BaseException:
            sock.close()
            raise
        return Stream(sock, self)


class Stream(httpcore.NetworkStream):
    """One connection. It ignores the timeouts that httpcore passes, and goes by its network's deadline.

    Its socket never blocks. Setting a timeout for each operation would triple the system calls, each of which hands
    the GIL to another thread.
    """

    def __init__(self, sock: socket.socket, network: Network) -> None:
        self._socket = sock
        self._network = network

    def __del__(self) -> None:
        # Runs in a forked child too, where it leaves the parent's connection open.
        self._socket.close()

    def close(self) -> None:
        self._socket.close()

    def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        try:
            seconds_left = self._network.seconds_left()
            if self._network.gather_seconds:
                if not self.is_readable:
                    time.sleep(min(self._network.gather_seconds, seconds_left))
            elif not self._holds_decrypted_bytes():
                self._wait_for(select.POLLIN)
            return self._complete(select.POLLIN, self._socket.recv, max_bytes)
        except OSError as error:
            raise httpcore.ReadError(str(error)) from None

    def _holds_decrypted_bytes(self) -> bool:
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

    def write(self, buffer: bytes, timeout: float | None = None) -> None:
        unsent = memoryview(buffer)
        try:
            while unsent:
                self._network.seconds_left()
                written = self._complete(select.POLLOUT, self._socket.send, unsent)
                unsent = unsent[written:]
        except OSError as error:
            raise httpcore.WriteError(str(error)) from None

    def start_tls(
        self, ssl_context: ssl.SSLContext, server_hostname: str | None = None, timeout: float | None = None
    ) -> httpcore.NetworkStream:
        try:
            self._socket = ssl_context.wrap_socket(
                self._socket, server_hostname=server_hostname, do_handshake_on_connect=False
            )
            self._complete(select.POLLIN, self._socket.do_handshake)
        except OSError as error:
            self.close()
            raise httpcore.ConnectError(str(error)) from None
        return self

    @property
    def is_readable(self) -> bool:
        """Between two requests, this means that the server has closed the connection."""
        return self._socket.fileno() < 0 or _ready(self._socket, select.POLLIN, 0)

    def get_extra_info(self, info: str) -> Any:
        return self.is_readable if info == "is_readable" else None

    def _complete(self, event: int, operation: Callable[..., _T], *arguments: object) -> _T:
        """Try an operation until it is done, or until the deadline or an interrupt. `event` is what it waits for."""
        while True:
            try:
                return operation(*arguments)
            except BlockingIOError:
                self._wait_for(event)
            except ssl.SSLWantReadError:
                self._wait_for(select.POLLIN)
            except ssl.SSLWantWriteError:
                self._wait_for(select.POLLOUT)

    def _wait_for(self, event: int) -> None:
        """Wait until the socket is ready, the deadline has passed or an interrupt has fired."""
        seconds = self._network.seconds_left()
        with self._network.interrupt.calling(self._shut):
            _ready(self._socket, event, seconds)

    def _shut(self) -> None:
        # SSLSocket.shutdown would drop the TLS state from under the thread that is using it.
        with suppress(OSError):
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)


def open_transport(network: Network, secure: bool, proxy: str | None) -> httpx.HTTPTransport:
    """An httpx transport whose sockets keep the network's deadline and heed its interrupt."""
    transport = httpx.HTTPTransport(verify=tls_context(with_certificates=secure), proxy=proxy)
    # httpx has no argument for httpcore's network backend. The deadline tests fail without this.
    transport._pool._network_backend = network
    return transport


def tls_context(*, with_certificates: bool) -> ssl.SSLContext:
    with _tls_lock:
        return _tls_context(with_certificates)


@functools.cache
def _tls_context(with_certificates: bool) -> ssl.SSLContext:
    # Loading certificates takes tens of milliseconds, which plain HTTP need not pay.
    context = httpx.create_ssl_context() if with_certificates else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["http/1.1"])
    return context


def _keep_alive(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEP_ALIVE_OPTIONS:
        with suppress(OSError):  # A sandboxed kernel may lack an option that Python knows.
            sock.setsockopt(socket.IPPROTO_TCP, option, value)


@functools.lru_cache(maxsize=64)
def _as_address(host: str, port: int) -> list[Any] | None:
    """What the resolver gives for a host that is itself an address, or None if it is a name."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return None
    return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)


def _ready(sock: socket.socket, event: int, seconds: float) -> bool:
    poller = select.poll()  # select() fails on descriptors above 1023.
    poller.register(sock, event)
    return bool(poller.poll(seconds * 1000))
