"""The worker's hold on one fork of a warm process."""

import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress

from awp_celery.sandbox.process import Group, Lifeline, state_of
from awp_celery.sandbox.warm.messages import ENDED, STARTED, Order, Setup

_START_SECONDS = 30
# How long a fork that has been sent SIGKILL is waited for.
_DEATH_SECONDS = 5
_LOOK_AGAIN_SECONDS = 0.02
_STATUS_BYTES = 64


class Fork(Group):
    """The warm process is its parent, and tells us its exit code. If that dies, the fork goes on, but has no code."""

    def __init__(self, send: Callable[[Order], None], setup: Setup, channel: int, output: int) -> None:
        """Order a fork, and wait until it runs. Raises OSError if none does, and then none ever will."""
        with ExitStack() as on_failure:
            lifeline = Lifeline()
            on_failure.callback(lifeline.close)
            self._status, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            on_failure.callback(self._status.close)
            with theirs, os.fdopen(os.memfd_create("setup"), "w+b") as file:
                file.write(json.dumps(setup).encode())
                file.seek(0)
                send(Order(theirs.fileno(), file.fileno(), channel, output, lifeline.watched))
            super().__init__(self._started_pid(), lifeline)
            on_failure.pop_all()
        self._code: int | None = None
        self._has_ended = False

    def wait(self, seconds: float | None) -> int | None:
        deadline = time.monotonic() + (_DEATH_SECONDS if seconds is None else seconds)
        while not self._has_ended:
            seconds_left = max(deadline - time.monotonic(), 0)
            self._listen(seconds_left)
            if not seconds_left:
                break
        return self._code

    def is_running(self) -> bool:
        self.wait(0)
        return not self._has_ended

    def stop(self, grace_seconds: float) -> None:
        try:
            super().stop(grace_seconds)
        finally:
            self._has_ended = True
            self._status.close()

    def _started_pid(self) -> int:
        self._status.settimeout(_START_SECONDS)
        try:
            said = self._status.recv(_STATUS_BYTES)
        except TimeoutError:
            # After this no fork can report its start. One may just have done so.
            self._status.shutdown(socket.SHUT_RD)
            said = self._status.recv(_STATUS_BYTES)
            if not said:
                raise
        word, _, pid = said.partition(b" ")
        if word != STARTED:
            raise ConnectionError("The warm process made no fork.")
        return int(pid)

    def _listen(self, seconds: float) -> None:
        self._status.settimeout(seconds)
        with suppress(TimeoutError, BlockingIOError):
            word, _, code = self._status.recv(_STATUS_BYTES).partition(b" ")
            if word == ENDED:
                self._code = int(code)
                self._has_ended = True
            elif _is_alive(self.pid):  # The warm process has died, so we have to look for ourselves.
                time.sleep(min(seconds, _LOOK_AGAIN_SECONDS))
            else:
                self._has_ended = True


def _is_alive(pid: int) -> bool:
    """A zombie is not. In a container, there may be no process that ever reaps it."""
    return state_of(pid) not in (None, b"Z", b"X")
