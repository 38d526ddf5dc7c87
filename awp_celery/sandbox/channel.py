"""Talks to a subprocess in lines of JSON, never blocking past a deadline."""

import json
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from awp_celery.json_object import Json
from awp_celery.limits import Limits

# A subprocess's own children can keep the socket open after it has died, so end of file alone does not tell.
_ALIVE_CHECK_SECONDS = 0.25
_CHUNK_BYTES = 1 << 18


class ChannelClosed(Exception):
    """The subprocess has gone, or `unblock` was called."""


class Channel:
    """A pair of sockets, of which the subprocess inherits `theirs`."""

    def __init__(self, limits: Limits) -> None:
        self._ours, self.theirs = socket.socketpair()
        self._limits = limits
        self._buffer = bytearray()

    def send(self, message: Mapping[str, object], seconds: float) -> None:
        self._ours.settimeout(max(seconds, 0.001))
        try:
            self._ours.sendall(json.dumps(message).encode() + b"\n")
        except ConnectionError:
            raise ChannelClosed from None

    def receive(self, seconds: float, is_alive: Callable[[], bool]) -> Json:
        """The next object that the subprocess sends, within the size limits. Raises TimeoutError after `seconds`."""
        line = self._next_line(seconds, is_alive)
        try:
            message: Json = json.loads(line)
        except RecursionError:
            self._limits.refuse_depth("a message from the subprocess")
        # A line with few brackets cannot be nested deeply, and need not be walked.
        if line.count(b"[") + line.count(b"{") > self._limits.yaml_depth:
            self._limits.check_depth(message, "a message from the subprocess")
        return message

    def _next_line(self, seconds: float, is_alive: Callable[[], bool]) -> bytearray:
        deadline = time.monotonic() + seconds
        searched = 0
        alive = True
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            self._limits.check("blob_bytes", searched, "A message from the subprocess")
            left = deadline - time.monotonic()
            if left <= 0:
                raise TimeoutError
            self._ours.settimeout(min(left, _ALIVE_CHECK_SECONDS))
            try:
                chunk = self._ours.recv(_CHUNK_BYTES)
            except TimeoutError:
                if not alive:
                    raise ChannelClosed from None
                alive = is_alive()  # If it has died, one more read gets what it wrote just before.
                continue
            except ConnectionError:
                chunk = b""
            if not chunk:
                raise ChannelClosed
            self._buffer += chunk
        self._limits.check("blob_bytes", end, "A message from the subprocess")
        line = self._buffer[:end]
        del self._buffer[: end + 1]
        return line

    def unblock(self) -> None:
        """End a `send` or `receive` that is waiting. Any thread may call this."""
        with suppress(OSError):
            self._ours.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._ours.close()
        self.theirs.close()
