"""Lets several threads work on one attempt, one at a time."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext


class Baton:
    """A lock that its holder lends to the others whenever it waits, so that they take turns as coroutines do.

    Most steps have one thread, which never takes it. Lending is then free.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holder: int | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        if self._holder == threading.get_ident():
            yield
            return
        self._take()
        try:
            yield
        finally:
            self._give_up()

    def lent(self) -> AbstractContextManager[None]:
        """Let the other threads work during this block, which must not touch the attempt."""
        return self._given_up() if self._holder == threading.get_ident() else nullcontext()

    @contextmanager
    def _given_up(self) -> Iterator[None]:
        self._give_up()
        try:
            yield
        finally:
            self._take()

    def _take(self) -> None:
        self._lock.acquire()
        self._holder = threading.get_ident()

    def _give_up(self) -> None:
        self._holder = None
        self._lock.release()
