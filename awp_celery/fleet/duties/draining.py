"""Tells steps that their worker is shutting down."""

import mmap


class Draining:
    """A flag in shared memory, since under prefork the main process gets SIGTERM and its children run the steps.

    It has no lock, so a handler of SIGTERM may set it, and a process that is killed cannot leave it held.
    """

    def __init__(self) -> None:
        self._shared = mmap.mmap(-1, 1)

    def set(self) -> None:
        self._shared[0] = 1

    def is_set(self) -> bool:
        return bool(self._shared[0])
