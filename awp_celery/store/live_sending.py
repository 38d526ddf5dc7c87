"""A worker's side of live text. One thread sends for all the calls of a process, so that no call waits for Redis.

A run tree's *watch* is a value that exists while somebody watches, and changes when a watcher needs the text of the
open calls from its start. A call learns of the watch when it is reserved and when it is recorded. While nobody
watches, its text is only gathered, and the thread asks twice a second for all the calls that have lasted that long.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from awp_celery.read_only import as_dict
from awp_celery.runlog.live import Closing, Piece
from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease

log = logging.getLogger(__name__)

_SENDING_SECONDS = 0.05
_ASKING_SECONDS = 0.5
# A watched call's step waits no longer than this for the last piece to be sent.
_CLOSING_SECONDS = 1.0


@dataclass(eq=False, slots=True, kw_only=True)
class LiveCall:
    """A model call whose text may be shown."""

    lease: Lease
    name: str
    call: str
    # Gives the text that has become fit to show since it was last called. It is told whether the reply is whole.
    take_text: Callable[[bool], str]
    watch: str | None

    closing: Closing | None = None
    is_done: threading.Event = field(default_factory=threading.Event)
    asked_at: float = field(default_factory=time.monotonic)
    text: str = ""
    # How much of the text has been sent under this watch.
    sent: int = 0

    @property
    def has_audience(self) -> bool:
        """Whether somebody watches, or has been given a part of the text."""
        return bool(self.watch or self.text)

    def next_piece(self) -> Piece | None:
        closing = self.closing
        if not (self.watch or closing):
            return None
        self.text += self.take_text(closing == "end")
        start = 0 if closing else self.sent
        text = "" if closing == "restart" else self.text[start:]
        if not (text or closing):
            return None
        self.sent = len(self.text)
        lease = self.lease
        return Piece(
            run=lease.run,
            step=lease.step,
            name=self.name,
            call=self.call,
            token=lease.token,
            generation=lease.generation,
            start=start,
            text=text,
            closing=closing,
        )

    def note_watch(self, watch: str | None) -> None:
        self.asked_at = time.monotonic()
        if watch != self.watch:
            self.watch = watch
            self.sent = 0


class LiveSender:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._calls: set[LiveCall] = set()
        self._lock = threading.Lock()
        self._is_running = False
        self._wanted = threading.Event()
        # When the script that is under way was sent.
        self._busy_since: float | None = None

    def open(self, call: LiveCall) -> None:
        """Send the call's text whenever its run is watched. The thread runs only while there are calls."""
        with self._lock:
            self._calls.add(call)
            if not self._is_running:
                try:
                    threading.Thread(target=self._run, name="awp-live-text", daemon=True).start()
                except RuntimeError:  # The process can have no more threads, and the call matters more.
                    return
                self._is_running = True
        if call.watch:
            self._wanted.set()

    def close(self, call: LiveCall, closing: Closing, *, is_watched: bool) -> None:
        """Tell any watchers how the call has ended. That has to reach Redis before the step gives up its lease."""
        busy_since = self._busy_since
        is_stuck = busy_since is not None and time.monotonic() - busy_since > _CLOSING_SECONDS
        if (is_watched or call.has_audience) and self._is_running and not is_stuck:
            call.closing = closing
            self._wanted.set()
            call.is_done.wait(_CLOSING_SECONDS)
        with self._lock:
            self._calls.discard(call)

    def _run(self) -> None:
        pause = _ASKING_SECONDS
        while True:
            self._wanted.wait(pause)
            self._wanted.clear()
            with self._lock:
                if not self._calls:
                    self._is_running = False
                    return
                calls = [call for call in self._calls if not call.is_done.is_set()]
            try:
                self._send(calls)
            except Exception as error:
                log.warning("Live text could not be sent: %s", error)
                for call in calls:
                    call.note_watch(None)
                    if call.closing:
                        call.is_done.set()
            pause = _SENDING_SECONDS if any(call.watch for call in calls) else _ASKING_SECONDS

    def _send(self, calls: list[LiveCall]) -> None:
        pieces = {call: piece for call in calls if (piece := call.next_piece())}
        now = time.monotonic()
        if not pieces and all(now - call.asked_at < _ASKING_SECONDS for call in calls):
            return
        args = {
            "pieces": [(each.run, each.step, each.token, encode(as_dict(each))) for each in pieces.values()],
            "runs": list({call.lease.run for call in calls}),
        }
        self._busy_since = now
        try:
            watches = self._connection.script("write_live", args).value or {}
        finally:
            self._busy_since = None
        for call in calls:
            call.note_watch(watches.get(call.lease.run))
        for call, piece in pieces.items():
            if piece.closing:
                call.is_done.set()
