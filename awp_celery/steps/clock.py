"""Times a step against its timeout."""

import threading
import time
from contextlib import AbstractContextManager

from awp_celery.runlog.reasons import Reason
from awp_celery.steps.failures import StepFailure, failure


class StepClock:
    """Runs only while the step works: not in a queue, a wait, a replay, or a call to Redis."""

    def __init__(self, limit_seconds: float, worked_ms: int) -> None:
        self.limit_seconds = limit_seconds
        # When the step would have started, had it worked without a break.
        self._origin = time.monotonic() - worked_ms / 1000
        self._paused_at: float | None = None
        # Pauses may overlap, since a step can serve tool calls on more than one thread.
        self._pauses = 0
        self._pausing = threading.Lock()
        # During a replay, the time worked before it. The clock then times only the present stretch of the replay.
        self._before_replay_ms: int | None = None

    @property
    def worked_ms(self) -> int:
        """The time that the step has worked, over all the leases of its attempt."""
        if self._before_replay_ms is not None:
            return self._before_replay_ms
        return self._running_ms

    @property
    def seconds_left(self) -> float:
        return self.limit_seconds - self._running_ms / 1000

    @property
    def _running_ms(self) -> int:
        now = self._paused_at or time.monotonic()
        return round((now - self._origin) * 1000)

    def begin_replay(self) -> None:
        self._before_replay_ms = self.worked_ms
        self._origin = time.monotonic()

    def note_replayed_call(self) -> None:
        """Give the next stretch of the replay the whole limit, so that only a replay which hangs times out."""
        if self._before_replay_ms is not None:
            self._origin = time.monotonic()

    def end_replay(self) -> None:
        if self._before_replay_ms is not None:
            self._origin = time.monotonic() - self._before_replay_ms / 1000
            self._before_replay_ms = None

    def forgive(self, milliseconds: int) -> None:
        """Take time that has already passed off the clock."""
        self._origin += milliseconds / 1000

    def paused(self) -> AbstractContextManager[None]:
        """Stop the clock for a block. Every call to Redis does, so the clock is its own context manager."""
        return self

    def __enter__(self) -> None:
        with self._pausing:
            self._pauses += 1
            if self._paused_at is None:
                self._paused_at = time.monotonic()

    def __exit__(self, *raised: object) -> None:
        with self._pausing:
            self._pauses -= 1
            if not self._pauses and self._paused_at is not None:
                self._origin += time.monotonic() - self._paused_at
                self._paused_at = None

    def timed_out(self) -> StepFailure:
        message = (
            f"It did not finish within {self.limit_seconds:g} s. "
            "Raise its timeout in the workflow, or scale every timeout with AWP_TIMEOUT_FACTOR."
        )
        return failure(Reason.TIMEOUT, message, "timeout")
