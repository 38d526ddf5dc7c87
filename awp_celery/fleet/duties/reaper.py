"""A thread in every worker that handles what is due: timers, dead leases, lost task messages and stalled runs.

The store's sweep deals with timers and leases by itself. It leaves to us what needs the broker or the engine.
"""

import logging
import threading
import time
from collections.abc import Callable

from awp_celery.errors import AwpError
from awp_celery.fleet.duties.presence import Beacon
from awp_celery.fleet.runner import Runner
from awp_celery.store.log import newer_format

log = logging.getLogger(__name__)

# Another process may set an earlier timer at any moment, so this is how late one can fire.
_LONGEST_SLEEP_SECONDS = 0.25
_SWEEPS_PER_LEASE = 10
# How often the cache is rid of runs that have ended on other workers.
_FORGETTING_SECONDS = 1


class Reaper:
    def __init__(
        self, runner: Runner, has_backlog: Callable[[str], bool], beacon: Beacon | None = None
    ) -> None:
        self._beacon = beacon
        self._runner = runner
        self._has_backlog = has_backlog
        self._longest_sleep = min(_LONGEST_SLEEP_SECONDS, runner.settings.lease_seconds / _SWEEPS_PER_LEASE)
        self._stopped = threading.Event()
        self._forgets_at = 0.0
        self._reported: set[str] = set()  # The runs in a newer format that we have warned of.

    def start(self) -> None:
        threading.Thread(target=self._run, name="awp-reaper", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def sweep(self) -> float | None:
        """Handle what is due now, and give the seconds until something is next due, if anything is."""
        due = self._runner.store.due
        lifeline = self._runner.lifeline
        swept = due.sweep(lifeline.id if lifeline.is_open else None)
        for queue, entries in swept.unclaimed.items():
            # While a queue has a backlog, a task message that nobody has claimed may only be waiting its turn.
            if not self._has_backlog(queue):
                due.resend(entries)
        for run_id in set(swept.newer_runs) - self._reported:
            self._reported.add(run_id)
            log.warning("%s", newer_format(run_id))
        for run_id in swept.runs_to_advance:
            try:
                self._runner.advance(run_id)
            except Exception as error:  # One bad run must not hold up the rest.
                log.error(
                    "Run %s cannot be advanced: %s",
                    run_id,
                    error,
                    exc_info=not isinstance(error, AwpError),
                    extra={"run_id": run_id},
                )
        return swept.next_seconds

    def _forget_ended_runs(self) -> None:
        if time.monotonic() >= self._forgets_at:
            self._forgets_at = time.monotonic() + _FORGETTING_SECONDS
            self._runner.coordinator.cache.drop_ended()

    def _run(self) -> None:
        pause = 0.0
        while not self._stopped.wait(pause):
            pause = self._longest_sleep
            try:
                if self._beacon:
                    self._beacon.refresh(self._runner.store.presence)
                next_seconds = self.sweep()
                self._forget_ended_runs()
                if next_seconds is not None:
                    pause = min(pause, next_seconds)
            except Exception:
                log.exception("A sweep failed.")
