"""Talks to a child process in lines of JSON, never blocking past a deadline."""

import json
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from awp_celery.limits import Limits

# A grandchild can keep the socket open after the child has died, so end of file alone does not tell.
_ALIVE_CHECK_SECONDS = 0.25


class ChannelClosed(Exception):
    """The child has gone, or `close` was called."""


class Channel:
    def __init__(self, limits: Limits) -> None:
        self._ours, self.theirs = socket.socketpair()
        self._limits = limits
        self._buffer = bytearray()

    def send(self, message: dict[str, Any], seconds: float) -> None:
        self._ours.settimeout(max(seconds, 0.001))
        try:
            self._ours.sendall(json.dumps(message).encode() + b"\n")
        except ConnectionError:
            raise ChannelClosed from None

    def receive(self, seconds: float, is_alive: Callable[[], bool]) -> dict[str, Any]:
        """Raises TimeoutError after `seconds`."""
        deadline = time.monotonic() + seconds
        searched, alive = 0, True
        while (end := self._buffer.find(b"\n", searched)) < 0:
            searched = len(self._buffer)
            self._limits.check("blob_bytes", searched, "A message from the child process")
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError
            self._ours.settimeout(min(left, _ALIVE_CHECK_SECONDS))
            try:
                chunk = self._ours.recv(1 << 18)
            except TimeoutError:
                if not alive:
                    raise ChannelClosed from None
                alive = is_alive()  # one more read, for what it wrote just before it died
                continue
            except ConnectionError:
                chunk = b""
            if not chunk:
                raise ChannelClosed
            self._buffer += chunk
        self._limits.check("blob_bytes", end, "A message from the child process")
        line = self._buffer[:end]
        del self._buffer[: end + 1]
        try:
            message: dict[str, Any] = json.loads(line)
        except RecursionError:
            self._limits.refuse_depth("a message from the child process")
        if line.count(b"[") + line.count(b"{") > self._limits.yaml_depth:
            self._limits.check_depth(message, "a message from the child process")
        return message

    def unblock(self) -> None:
        """Safe from another thread."""
        with suppress(OSError):
            self._ours.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._ours.close()
        self.theirs.close()
