"""Runs the steps that one more lost worker would fail. Each gets a subprocess of its own, which outlives the worker.

So a step that kills its process takes no neighbour with it, and is not blamed for a neighbour that does.
`last_try.py` is the program of that subprocess.
"""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from awp_celery.settings import Settings
from awp_celery.steps.clock import StepClock
from awp_celery.store.leases import Lease, LeaseGone
from awp_celery.store.store import Store

# Each last try is an interpreter of about 60 MB. The places are counted in Redis, so prefork children share them.
_PLACES = 4
# How often the subprocess of a last try is looked at, and how long its imports may keep the step's clock stopped.
_WATCH_SECONDS = 0.25
_LONGEST_START_SECONDS = 60


class LastTries:
    def __init__(self, settings: Settings, store: Store, worker_id: str) -> None:
        self._settings = settings
        self._store = store
        self._worker_id = worker_id

    @contextmanager
    def place_for(self, lease: Lease) -> Iterator[None]:
        """Hold one of the worker's places for a last try. If all are in use, this parks the step and raises.

        A parked step has no lease to lose and no clock that runs, and any worker with a place may take it.
        """
        self._store.leases.take_place(lease, self._worker_id, _PLACES)
        try:
            yield
        finally:
            self._store.leases.leave_place(lease)

    def run(self, lease: Lease, clock: StepClock) -> None:
        """Have a subprocess work under the lease, and wait for its end."""
        assert self._settings.redis_url is not None
        program = [sys.executable, "-P", "-m", "awp_celery.fleet.last_try"]
        # The subprocess closes its end once it is ready to work.
        ours, theirs = socket.socketpair()
        with (
            ours,
            theirs,
            subprocess.Popen(
                [*program, str(theirs.fileno()), lease.run, lease.step, lease.token],
                env={**os.environ, "AWP_REDIS_URL": self._settings.redis_url.get_secret_value()},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            ) as process,
        ):
            theirs.close()
            ours.settimeout(_LONGEST_START_SECONDS)
            with clock.paused(), suppress(TimeoutError):  # Importing is not the step's work.
                ours.recv(1)
            self._watch(process, lease, clock)
        # If the lease is still ours, the subprocess died before it could settle or park the step.
        with suppress(LeaseGone):
            self._store.leases.abandon(lease)

    def _watch(self, process: subprocess.Popen[bytes], lease: Lease, clock: StepClock) -> None:
        """Wait for the subprocess of a last try, and kill it if it goes on after its lease is lost.

        Our heartbeat renews that lease too, so the backstop for a subprocess that hangs has to be ours.
        """
        while not _ends_within(process, _WATCH_SECONDS):
            with clock.paused():  # The subprocess stops its own clock too while Redis is away.
                lost = self._store.leases.renew([lease])
            if lost and not _ends_within(process, self._settings.kill_grace_seconds + _WATCH_SECONDS):
                os.killpg(process.pid, signal.SIGKILL)


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None
