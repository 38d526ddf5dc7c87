"""One thread that renews all the leases of a process, and stops the steps that have lost theirs."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from awp_celery.interrupt import Interrupt
from awp_celery.settings import Settings
from awp_celery.steps.clock import StepClock
from awp_celery.store.leases import Lease, Leases

log = logging.getLogger(__name__)

# Leases are renewed this often because that is also how a step learns of a cancel.
_BEATS_PER_LEASE = 10
_LONGEST_INTERVAL_SECONDS = 1.0


@dataclass(slots=True)
class Held:
    """A lease that the heartbeat keeps, with the means to stop its step."""

    lease: Lease
    # Fires when the lease is lost, or the step is failed for hanging.
    interrupt: Interrupt = field(default_factory=Interrupt)
    # The runner sets this once it knows the step's timeout.
    clock: StepClock | None = None


class Heartbeat:
    def __init__(self, leases: Leases, settings: Settings, on_wedged: Callable[[Held], None]) -> None:
        """`on_wedged` is called for a step that is still there long after its own deadline."""
        self._leases = leases
        self._interval = min(_LONGEST_INTERVAL_SECONDS, settings.lease_seconds / _BEATS_PER_LEASE)
        self._overdue_seconds = settings.kill_grace_seconds + settings.wedge_grace_seconds
        self._on_wedged = on_wedged
        self._held: dict[str, Held] = {}
        self._lock = threading.Lock()
        self._beating = False

    @contextmanager
    def keeping(self, lease: Lease) -> Iterator[Held]:
        """Renew this lease for as long as the block lasts. The thread runs only while there is a lease to keep."""
        held = Held(lease)
        with self._lock:
            self._held[lease.token] = held
            if not self._beating:
                self._beating = True
                threading.Thread(target=self._run, name="awp-heartbeat", daemon=True).start()
        try:
            yield held
        finally:
            with self._lock:
                del self._held[lease.token]

    def _run(self) -> None:
        while True:
            time.sleep(self._interval)
            with self._lock:
                if not self._held:
                    self._beating = False
                    return
                living = [held for held in self._held.values() if not held.interrupt.fired]
            try:
                self._beat(living)
            except Exception:
                log.exception("Renewing leases failed.")

    def _beat(self, living: list[Held]) -> None:
        lost = self._leases.renew(held.lease for held in living) if living else set()
        for held in living:
            if held.lease.token in lost:
                held.interrupt.fire()
            elif held.clock and held.clock.seconds_left < -self._overdue_seconds:
                self._on_wedged(held)
                held.interrupt.fire()
