"""Lets one thread stop the blocking work of another."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Interrupt:
    """A flag that one thread fires, once, to stop another.

    A thread cannot be killed. So code that is about to block says what will unblock it, such as shutting its socket.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._unblockers: list[Callable[[], None]] = []
        self.fired = False

    def fire(self) -> None:
        """Set `fired`, and unblock whatever is blocked. A second call does nothing."""
        # The unblockers are called under the lock, so that none runs after its `with` block has been left.
        with self._lock:
            if not self.fired:
                self.fired = True
                for unblock in self._unblockers:
                    unblock()

    @contextmanager
    def calling(self, unblock: Callable[[], None]) -> Iterator[None]:
        """Call `unblock` if the interrupt has fired, or fires inside the `with` block. `unblock` must not wait."""
        with self._lock:
            if self.fired:
                unblock()
            self._unblockers.append(unblock)
        try:
            yield
        finally:
            with self._lock:
                self._unblockers.remove(unblock)
