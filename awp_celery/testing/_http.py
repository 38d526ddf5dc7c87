"""As much HTTP/1.1 as a model server needs, with a thread for each connection."""

import json
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http.client import responses
from io import BufferedReader

_BACKLOG = 4096
_DRIP_SECONDS = 0.05
_ACCEPT_AGAIN_SECONDS = 0.01
_JSON = "Content-Type: application/json\r\n"
_EVENTS = "Content-Type: text/event-stream\r\n"
_CHUNKED = "Transfer-Encoding: chunked\r\n"
_LAST_CHUNK = b"0\r\n\r\n"


class Exchange:
    """One request and the means to answer it."""

    def __init__(self, connection: socket.socket, path: str, headers: dict[str, str], body: bytes) -> None:
        self.path = path
        self.headers = headers
        self.body = body
        self._connection = connection
        # This keeps other threads off the socket once the exchange is over.
        self._lock = threading.Lock()
        self._over = False
        self._hung_up = False

    def hung_up(self) -> bool:
        with self._lock:
            if not self._over and not self._hung_up:
                self._hung_up = self._readable_within(0)
            return self._hung_up

    def pause(self, seconds: float) -> None:
        """Wait, but no longer than the client does."""
        self._readable_within(seconds)

    def reply(self, status: int, payload: object, extra_headers: str = "") -> None:
        body = json.dumps(payload).encode()
        self.finish()
        self._connection.sendall(
            _head(status, f"{_JSON}Content-Length: {len(body)}\r\n{extra_headers}") + body
        )

    def stream(self, bursts: list[bytes], seconds_between: float, then_close: bool) -> None:
        """Send a stream of events, each burst in one write."""
        closing = "Connection: close\r\n" if then_close else ""
        last_write = self._send_all_but_last(bursts, seconds_between, closing)
        self.finish()
        self._connection.sendall(last_write + _LAST_CHUNK)
        if then_close:
            self.disconnect()

    def stall(self, bursts: list[bytes], seconds_between: float) -> None:
        """Start a stream of events, and then send only comments until the client hangs up."""
        self._connection.sendall(self._send_all_but_last(bursts, seconds_between))
        self._repeat(b": waiting\n\n")

    def drip(self) -> None:
        """Send a 200 and then one space after another, until the client hangs up."""
        self._connection.sendall(_head(200, _JSON + _CHUNKED))
        self._repeat(b" ")

    def disconnect(self) -> None:
        self.finish()
        self._connection.shutdown(socket.SHUT_RDWR)

    def finish(self) -> None:
        """Look a last time for a hang-up. What the connection does after this belongs to its next request."""
        self.hung_up()
        with self._lock:
            self._over = True

    def _send_all_but_last(self, bursts: list[bytes], seconds_between: float, headers: str = "") -> bytes:
        """Start a stream. Gives what is left to write, so that a short stream takes a single write."""
        unsent = _head(200, _EVENTS + _CHUNKED + headers) + _chunk(bursts[0])
        for burst in bursts[1:]:
            self._connection.sendall(unsent)
            self.pause(seconds_between)
            unsent = _chunk(burst)
        return unsent

    def _repeat(self, filler: bytes) -> None:
        while not self._readable_within(_DRIP_SECONDS):
            self._connection.sendall(_chunk(filler))

    def _readable_within(self, seconds: float) -> bool:
        # A client that awaits a reply sends nothing, so anything to read is the end of the stream.
        poller = select.poll()
        poller.register(self._connection, select.POLLIN)
        return bool(poller.poll(seconds * 1000))


class Listener:
    """Listens on loopback from the moment it is made, and calls `handle` for each request."""

    def __init__(self, port: int, handle: Callable[[Exchange], None]) -> None:
        self._handle = handle
        self._socket = socket.create_server(("127.0.0.1", port), backlog=_BACKLOG)
        self.port: int = self._socket.getsockname()[1]
        self._lock = threading.Lock()
        self._connections: set[socket.socket] = set()
        self._closing = False
        self._acceptor = threading.Thread(target=self._accept, name="scripted-model", daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        self._closing = True
        # A connection is the one portable way to wake accept().
        with suppress(OSError):
            socket.create_connection(("127.0.0.1", self.port)).close()
        self._acceptor.join()
        with self._lock:
            for connection in self._connections:
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with self._socket:
            while not self._closing:
                try:
                    connection, _ = self._socket.accept()
                except OSError:  # We are out of file descriptors, until some connection closes.
                    time.sleep(_ACCEPT_AGAIN_SECONDS)
                    continue
                with self._lock:
                    self._connections.add(connection)
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        try:
            with suppress(OSError), connection.makefile("rb") as stream:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while exchange := _read_request(connection, stream):
                    try:
                        self._handle(exchange)
                    finally:
                        exchange.finish()
                    if exchange.headers.get("connection", "").lower() == "close":
                        break
        finally:
            with self._lock:
                self._connections.discard(connection)
                connection.close()


def _read_request(connection: socket.socket, stream: BufferedReader) -> Exchange | None:
    """Read the connection's next request, or give None if the client closes before it has sent a whole one."""
    request_line = stream.readline().decode("latin-1").split()
    if len(request_line) != 3:
        return None
    headers = {}
    while line := stream.readline().strip():
        name, _, value = line.decode("latin-1").partition(":")
        headers[name.lower()] = value.strip()
    length = headers.get("content-length", "0")
    if not length.isdecimal():
        return None
    body = stream.read(int(length))
    if len(body) < int(length):
        return None
    path = request_line[1].partition("?")[0]
    return Exchange(connection, path, headers, body)


def _head(status: int, headers: str) -> bytes:
    reason = responses.get(status, "Error")
    return f"HTTP/1.1 {status} {reason}\r\n{headers}\r\n".encode()


def _chunk(data: bytes) -> bytes:
    # An empty chunk would end the body.
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""
