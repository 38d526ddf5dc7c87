"""Moves ended runs to the archive. Every worker that has one takes part, in threads that nothing else waits for."""

import logging
import threading
import time

from awp_celery.errors import ArchiveUnavailable
from awp_celery.settings import Settings
from awp_celery.store.archive.moving import Move, Mover
from awp_celery.store.store import Store

log = logging.getLogger(__name__)

# A move mostly waits for the archive, so several go side by side.
_MOST_AT_ONCE = 16
# How soon the archiver looks for work again, after it has found none and while there is more.
_IDLE_SECONDS = 0.5
_BUSY_SECONDS = 0.02
# While the archive fails, the pause doubles up to this length, and the log is told this often.
_LONGEST_PAUSE_SECONDS = 8
_WARNING_SECONDS = 300
_RENEWALS_PER_LEASE = 4


class Archiver:
    """A move that fails, or whose worker dies, is no longer renewed. It is taken again after a lease's time."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._mover = Mover(store.connection, settings)
        self._renewal_seconds = settings.lease_seconds / _RENEWALS_PER_LEASE
        self._stopped = threading.Event()
        self._lock = threading.Lock()
        self._moving: set[Move] = set()
        # How long to wait before the next try. It is 0 unless the last thing that was tried has failed.
        self._backoff_seconds = 0.0
        self._warned_at: float | None = None
        self._owes_all_clear = False

    def start(self) -> None:
        threading.Thread(target=self._run, name="awp-archiver", daemon=True).start()
        threading.Thread(target=self._renew, name="awp-archiver-renewal", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        pause = 0.0
        while not self._stopped.wait(max(pause, self._backoff_seconds)):
            pause = _IDLE_SECONDS
            try:
                if self._start_moves():
                    pause = _BUSY_SECONDS
                if self._mover.delete_strays():
                    pause = _BUSY_SECONDS
            except Exception as error:
                self._failed(error)

    def _start_moves(self) -> bool:
        """Gives whether there is more to do soon."""
        room = _MOST_AT_ONCE - len(self._moving)
        if self._backoff_seconds:
            self._mover.check_archive()
            room = min(room, 1)
        if not room:
            return True
        moves, has_more = self._mover.take(room)
        if not moves and not self._moving:
            self._backoff_seconds = 0
        for move in moves:
            with self._lock:
                self._moving.add(move)
            threading.Thread(target=self._move, args=[move], daemon=True).start()
        return has_more

    def _move(self, move: Move) -> None:
        try:
            self._mover.move(move)
            self._succeeded()
        except Exception as error:
            self._failed(error)
        finally:
            with self._lock:
                self._moving.discard(move)

    def _renew(self) -> None:
        while not self._stopped.wait(self._renewal_seconds):
            with self._lock:
                moves = list(self._moving)
            try:
                if moves:
                    self._mover.renew(moves)
            except Exception as error:
                self._failed(error)

    def _succeeded(self) -> None:
        with self._lock:
            self._backoff_seconds = 0
            owes_all_clear, self._owes_all_clear = self._owes_all_clear, False
        if owes_all_clear:
            log.warning("Runs move to the archive again.")
            self._mover.note_problem(None)

    def _failed(self, error: Exception) -> None:
        if isinstance(error, ArchiveUnavailable):
            problem = error
        else:
            problem = ArchiveUnavailable(
                f"Archiving failed with {type(error).__name__}.", remedy="Read the workers' logs."
            )
        now = time.monotonic()
        with self._lock:
            self._backoff_seconds = min(_LONGEST_PAUSE_SECONDS, 2 * self._backoff_seconds or _IDLE_SECONDS)
            warns = self._warned_at is None or now - self._warned_at >= _WARNING_SECONDS
            if warns:
                self._warned_at = now
                self._owes_all_clear = True
        if warns:
            log.warning("%s Ended runs stay in Redis meanwhile.", problem, exc_info=problem is not error)
        try:
            self._mover.note_problem(problem)
        except Exception:  # Redis itself refuses, which the other duties report.
            log.debug("The archive's problem cannot be noted.", exc_info=True)
