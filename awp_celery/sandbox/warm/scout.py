"""The first job of a kind in a workflow. It starts cold, and the others wait to learn from it what to import ahead."""

import threading
import time
from pathlib import Path

from awp_celery.interrupt import Interrupt
from awp_celery.sandbox.process import state_of
from awp_celery.sandbox.warm.libraries import Start

_PATIENCE_SECONDS = 10
_LOOK_AGAIN_SECONDS = 0.03
# A job that is found waiting this many times in a row has done with its imports, and may wait for long.
_IDLE_LOOKS = 3


class Scout:
    """Without the wait, every step of a burst would import the same libraries at once."""

    def __init__(self, start: Start, notes: Path) -> None:
        self.start = start
        self.notes = notes
        self.pid: int | None = None
        # It is set once the worker has learnt from the job, or has given up on that.
        self.has_reported = threading.Event()
        self._deadline = time.monotonic() + _PATIENCE_SECONDS

    def wait_for_imports(self, interrupt: Interrupt) -> None:
        idle_looks = 0
        while idle_looks < _IDLE_LOOKS and not interrupt.fired and time.monotonic() < self._deadline:
            if self.has_reported.wait(_LOOK_AGAIN_SECONDS):
                return
            idle_looks = 0 if self._is_busy() else idle_looks + 1

    def _is_busy(self) -> bool:
        if self.pid is None:
            return True
        return state_of(self.pid) in (b"R", b"D")
