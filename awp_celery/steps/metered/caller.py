"""One HTTP request to the metered endpoint, and the means to answer it."""

import socket
from contextlib import suppress
from http.client import responses

import h11

_READ_BYTES = 256 * 1024
_CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
_STREAM_HEADERS = (
    "content-type: text/event-stream\r\ncache-control: no-cache\r\ntransfer-encoding: chunked\r\n"
)
_LAST_CHUNK = b"0\r\n\r\n"


class TooLarge(Exception):
    """A request's body is over the size limit. The rest of it has not been read."""


class Caller:
    """A request that has been read whole. Writing to a caller that has left does nothing."""

    def __init__(self, connection: socket.socket, request: h11.Request, body: bytes) -> None:
        self._connection = connection
        self.method = request.method.decode()
        self.path, _, self.query = request.target.decode("latin-1").partition("?")
        self.headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        self.body = body
        self.closes = request.http_version == b"1.0" or self.headers.get("connection", "").lower() == "close"
        self.is_streaming = False
        self._unsent = bytearray()
        self._is_broken = False

    def has_left(self) -> bool:
        """Whether the caller has closed its connection, as a library does when it times out."""
        try:
            return self._is_broken or not self._connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False
        except OSError:
            return True

    def answer(self, status: int, body: bytes, content_type: str = "application/json") -> None:
        # We have already tried again as often as is worth it.
        advice = "x-should-retry: false\r\n" if status >= 400 else ""
        self._unsent += _head(
            status, f"content-type: {content_type}\r\ncontent-length: {len(body)}\r\n{advice}"
        )
        self._unsent += body
        self._flush()

    def stream(self, frames: bytes) -> None:
        """Send a part of a stream without waiting, so that a slow reader cannot hold up the call."""
        self._add_chunk(frames)
        if self._is_broken:
            self._unsent.clear()
            return
        try:
            del self._unsent[: self._connection.send(self._unsent, socket.MSG_DONTWAIT)]
        except BlockingIOError:
            pass
        except OSError:
            self._is_broken = True

    def end_stream(self, frames: bytes) -> None:
        self._add_chunk(frames)
        self._unsent += _LAST_CHUNK
        self._flush()

    def _add_chunk(self, frames: bytes) -> None:
        if not self.is_streaming:
            self.is_streaming = True
            self._unsent += _head(200, _STREAM_HEADERS)
        if frames:
            self._unsent += b"%x\r\n%b\r\n" % (len(frames), frames)

    def _flush(self) -> None:
        with suppress(OSError):
            self._connection.sendall(self._unsent)
        self._unsent.clear()


def read_caller(connection: socket.socket, most_bytes: int) -> Caller | None:
    """Read the connection's next request, or give None if it has closed or does not speak HTTP. Raises TooLarge."""
    parser = h11.Connection(h11.SERVER)
    request = None
    body = bytearray()
    try:
        while True:
            event = parser.next_event()
            if event is h11.NEED_DATA:
                parser.receive_data(connection.recv(_READ_BYTES))
            elif isinstance(event, h11.Request):
                request = event
                if parser.they_are_waiting_for_100_continue:
                    connection.sendall(_CONTINUE)
            elif isinstance(event, h11.Data):
                body += event.data
                if len(body) > most_bytes:
                    raise TooLarge
            elif isinstance(event, h11.EndOfMessage) and request:
                return Caller(connection, request, bytes(body))
            else:
                return None
    except (h11.ProtocolError, OSError):
        return None


def refuse_as_too_large(connection: socket.socket, body: bytes) -> None:
    """Answer 413 and read on, since a client that is still sending would otherwise see only a broken pipe."""
    headers = f"content-type: application/json\r\ncontent-length: {len(body)}\r\nconnection: close\r\n"
    with suppress(OSError):
        connection.sendall(_head(413, f"{headers}x-should-retry: false\r\n") + body)
        connection.shutdown(socket.SHUT_WR)
        while connection.recv(_READ_BYTES):
            pass


def _head(status: int, headers: str) -> bytes:
    return f"HTTP/1.1 {status} {responses.get(status, 'Error')}\r\n{headers}\r\n".encode("latin-1")
