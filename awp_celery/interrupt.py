"""Lets one thread stop the blocking work of another."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupt:
    """Fires once. Blocking code registers what will unblock it, such as shutting a socket."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._unblockers: list[Callable[[], None]] = []
        self.fired = False

    def fire(self) -> None:
        # Called under the lock, so that an unblocker never runs after its block has been left.
        with self._lock:
            if not self.fired:
                self.fired = True
                for unblock in self._unblockers:
                    unblock()

    @contextmanager
    def calling(self, unblock: Callable[[], None]) -> Iterator[None]:
        """Call `unblock` if the interrupt has fired or fires inside the block. It must not block."""
        with self._lock:
            if self.fired:
                unblock()
            self._unblockers.append(unblock)
        try:
            yield
        finally:
            with self._lock:
                self._unblockers.remove(unblock)
