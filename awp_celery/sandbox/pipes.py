"""Lines of JSON through two named pipes.

They reach any descendant of a command, which an inherited descriptor does not, and need no socket, which the
sandbox denies.
"""

import json
import os
import select
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from awp_celery.limits import MB
from awp_celery.runlog.values import storable

_LONGEST_LINE_BYTES = 4 * MB


class Pipes:
    def __init__(self, folder: Path) -> None:
        self._calls = _opened(folder / "calls")
        self._replies = _opened(folder / "replies")
        self._received = b""
        self._unsent = bytearray()

    def send(self, message: Mapping[str, object]) -> None:
        """Queue a line to be sent. It goes out during `receive`, so a reader that has died blocks nothing."""
        self._unsent += b"\n" + json.dumps(message).encode() + b"\n"

    def receive(self, seconds: float) -> list[Any]:
        """Send what is queued, and give the values that come within `seconds`. A line that is not JSON is dropped."""
        poller = select.poll()
        poller.register(self._calls, select.POLLIN)
        poller.register(self._replies, select.POLLOUT if self._unsent else 0)
        poller.poll(seconds * 1000)
        with suppress(BlockingIOError):
            written = os.write(self._replies, self._unsent)
            del self._unsent[:written]
        del self._unsent[:-_LONGEST_LINE_BYTES]
        with suppress(BlockingIOError):
            self._received += os.read(self._calls, 1 << 16)
        *lines, rest = self._received.split(b"\n")
        self._received = rest[-_LONGEST_LINE_BYTES:]
        messages = []
        for line in lines:
            with suppress(ValueError, RecursionError):
                messages.append(storable(json.loads(line)))
        return messages

    def close(self) -> None:
        os.close(self._calls)
        os.close(self._replies)


def _opened(path: Path) -> int:
    os.mkfifo(path, 0o600)
    # It is opened for both directions, so that it stays open while the other side comes and goes.
    return os.open(path, os.O_RDWR | os.O_NONBLOCK)
