"""Looks at this process, for what a fork of it would lack or share, and for modules that have changed on disk."""

import os
import stat
import sys
import time
from contextlib import suppress
from pathlib import Path

# A thread that has been joined can stay listed for a moment.
_THREAD_EXIT_SECONDS = 0.5
_LOOK_AGAIN_SECONDS = 0.01
# Looking at a large library's files takes some milliseconds, which is too much for every fork.
_FILES_CHECK_SECONDS = 1


def open_descriptors() -> set[int]:
    """The descriptors that are open, but for devices such as /dev/null, through which no state can pass."""
    found = set()
    for entry in list(Path("/proc/self/fd").iterdir()):
        with suppress(OSError):  # The listing's own descriptor is closed by now.
            if not stat.S_ISCHR(os.fstat(int(entry.name)).st_mode):
                found.add(int(entry.name))
    return found


def why_unsafe(own_descriptors: set[int]) -> str | None:
    """What the imports have done that makes a fork unsafe, if anything."""
    if open_descriptors() - own_descriptors:
        return "a library keeps a file or a socket open from its import, which all forks would share"
    with suppress(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)
        return "a library starts a process when it is imported"
    if _threads_outlast_a_fork():
        return "a library starts a thread when it is imported, which a fork would lack"
    return None


def _threads_outlast_a_fork() -> bool:
    """A pool that is made for forking, as OpenBLAS's is, stops at a fork and starts again when it is needed."""
    trial = os.fork()
    if trial == 0:
        os._exit(0)
    os.waitpid(trial, 0)
    deadline = time.monotonic() + _THREAD_EXIT_SECONDS
    while len(list(Path("/proc/self/task").iterdir())) > 1:
        if time.monotonic() > deadline:
            return True
        time.sleep(_LOOK_AGAIN_SECONDS)
    return False


class LoadedFiles:
    """The files of the modules that are loaded now."""

    def __init__(self) -> None:
        paths = map(file_of, list(sys.modules.values()))
        self._versions = {path: _version(path) for path in paths if path}
        self._checked_at = time.monotonic()

    def have_changed(self) -> bool:
        if time.monotonic() - self._checked_at < _FILES_CHECK_SECONDS:
            return False
        self._checked_at = time.monotonic()
        return any(_version(path) != version for path, version in self._versions.items())


def file_of(module: object) -> str | None:
    """Asking a lazy module for an attribute could load it, so this goes around its class."""
    try:
        path = object.__getattribute__(module, "__dict__").get("__file__")
    except AttributeError:
        return None
    return path if isinstance(path, str) else None


def _version(path: str) -> tuple[int, int, int] | None:
    try:
        found = os.stat(path)  # noqa: PTH116 (there are thousands, and a Path for each is slow)
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns
