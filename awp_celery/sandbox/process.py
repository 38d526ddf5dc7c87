"""A subprocess in a group of its own, which does not outlive its block or this process."""

import fcntl
import os
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Self


class Lifeline:
    """A pipe whose writing end only we hold, so that it closes however we end. A subprocess keeps `watched` open."""

    def __init__(self) -> None:
        self.watched, held = os.pipe()
        self._open = [self.watched, held]

    def tie(self, group: int) -> None:
        """Have Linux send the group SIGKILL when our end closes, as it does if we are killed."""
        if hasattr(fcntl, "F_SETSIG"):
            with suppress(ProcessLookupError):
                fcntl.fcntl(self.watched, fcntl.F_SETOWN, -group)
                fcntl.fcntl(self.watched, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(self.watched, fcntl.F_SETFL, os.O_ASYNC)
        self._open.remove(self.watched)
        os.close(self.watched)

    def close(self) -> None:
        while self._open:
            os.close(self._open.pop())


class Group(ABC):
    """A running process that leads a group of its own, however it was started."""

    def __init__(self, pid: int, lifeline: Lifeline) -> None:
        lifeline.tie(pid)
        self.pid = pid
        self._lifeline = lifeline
        self._stopped = False
        # This is called once, when the group has been stopped.
        self.after_exit: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(0)

    @abstractmethod
    def is_running(self) -> bool: ...

    @abstractmethod
    def wait(self, seconds: float | None) -> int | None:
        """Wait up to `seconds` for the exit code. This gives None if the subprocess is still running."""

    def stop(self, grace_seconds: float) -> None:
        """Send SIGTERM to the whole group, and SIGKILL to what is left after the grace. With no grace, only SIGKILL."""
        if self._stopped:
            return
        try:
            deadline = time.monotonic() + grace_seconds
            if grace_seconds and self._signal(signal.SIGTERM):
                self.wait(grace_seconds)
                while time.monotonic() < deadline and self._signal(0):
                    time.sleep(0.02)
        finally:
            self._stopped = True
            self._signal(signal.SIGKILL)
            self.wait(None)
            self._lifeline.close()
        self.after_exit()

    def _signal(self, number: int) -> bool:
        """Signal the group, and say whether it had any process. The number 0 only asks that."""
        try:
            os.killpg(self.pid, number)
        except (ProcessLookupError, PermissionError):  # macOS gives the second for a group of zombies.
            return False
        return True


class ProcessGroup(Group):
    """A group whose leader is a new program, and a child of ours."""

    def __init__(
        self,
        argv: Sequence[str],
        *,
        env: Mapping[str, str],
        cwd: Path | None = None,
        output: IO[bytes] | int | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        lifeline = Lifeline()
        try:
            self._process = subprocess.Popen(
                argv,
                env=env,
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=(lifeline.watched, *pass_fds),
                start_new_session=True,
            )
            super().__init__(self._process.pid, lifeline)
        except BaseException:
            lifeline.close()
            raise

    def exit_code(self) -> int | None:
        return self._process.poll()

    def is_running(self) -> bool:
        return self.exit_code() is None

    def wait(self, seconds: float | None) -> int | None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self._process.returncode


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    return f"was killed by signal {-code} ({signal.strsignal(-code)})"


def state_of(pid: int) -> bytes | None:
    """Linux's letter for what a process is doing, such as R for running, or None if there is no such process."""
    try:
        after_name = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2]
    except OSError:
        return None
    return after_name.split()[0]


@contextmanager
def killing_descendants(pid: int) -> Iterator[None]:
    """When the block ends, kill the processes that descended from `pid` at its start, even those in other groups."""
    handles = []
    parents = [pid]
    while parents:
        with suppress(OSError):  # It has just ended.
            for listing in Path(f"/proc/{parents.pop()}/task").glob("*/children"):
                for child in map(int, listing.read_text().split()):
                    parents.append(child)
                    with suppress(OSError):
                        handles.append(os.pidfd_open(child))  # A pid may be reused, and this cannot.
    try:
        yield
    finally:
        for handle in handles:
            with suppress(OSError):
                signal.pidfd_send_signal(handle, signal.SIGKILL)
            os.close(handle)
