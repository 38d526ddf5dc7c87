"""Runs one untrusted command under a warden, with a given method of isolation."""

import json
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Literal

from awp_celery.errors import AwpError
from awp_celery.interrupt import Interrupt
from awp_celery.limits import MB, Limits
from awp_celery.sandbox import view
from awp_celery.sandbox.channel import Channel, ChannelClosed
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.sandbox.scratch import scratch_folder

if TYPE_CHECKING:
    from awp_celery.sandbox.inside.order import Order

Method = Literal["bubblewrap", "landlock", "none"]
# Talks to the running command. It is given the seconds that it may take, and a test of whether the command lives.
Talk = Callable[[float, Callable[[], bool]], None]

# The warden keeps the deadline. This is how long we wait for one that does not.
_WARDEN_GRACE_SECONDS = 5
_FAULT_CHARS = 500
_WARDEN = f"import sys; sys.path.append({str(view.PROGRAMS)!r}); from inside import warden; warden.main()"


class SandboxUnavailable(AwpError):
    """The command was not started."""


@dataclass(frozen=True, slots=True)
class Allowance:
    """The most that a command may use, with all the processes that it starts."""

    seconds: float
    memory_bytes: int = 256 * MB
    cpu_seconds: int = 30
    processes: int = 64
    file_bytes: int = 32 * MB
    output_bytes: int = MB  # This is for each of its two streams.


@dataclass(frozen=True, slots=True)
class Cell:
    """Where a command runs, and what it can reach from there."""

    method: Method
    # Its working folder, which it can write.
    folder: Path
    allowance: Allowance
    readable: Sequence[str]
    network: bool = False
    # A folder of installed packages for it to import.
    packages: Path | None = None
    # Where its temporary folder is made.
    scratch_dir: Path | None = None
    # These are added to its environment.
    variables: Mapping[str, str] = field(default_factory=dict)
    also_writable: Sequence[str] = ()

    @property
    def shown(self) -> list[str]:
        """All the paths that it can read and not write."""
        paths = list(self.readable)
        if self.packages:
            paths.append(str(self.packages))
        return paths


@dataclass(frozen=True, slots=True)
class Ended:
    """How a command ended, as its warden reports it."""

    code: int
    stdout: str = ""
    stderr: str = ""
    # The limit that stopped it. An interrupt counts as time.
    limit: Literal["time", "memory", "cpu", "processes", "file"] | None = None


def run(
    cell: Cell, argv: Sequence[str], interrupt: Interrupt, line: tuple[Channel | None, Talk] | None = None
) -> Ended:
    """Run the command to its end. Nothing that it started is left running.

    `line` is for talking to it meanwhile: a channel whose far end it inherits, if any, and the function that talks.
    """
    commands_channel, talk = line or (None, None)
    deadline = time.monotonic() + cell.allowance.seconds + _WARDEN_GRACE_SECONDS
    with ExitStack() as stack:
        temporary = stack.enter_context(scratch_folder(cell.scratch_dir))
        report = stack.enter_context(tempfile.TemporaryFile(dir=cell.scratch_dir))
        orders = stack.enter_context(closing(Channel(Limits())))
        channels = [orders]
        if commands_channel:
            channels.append(commands_channel)
        passed = [each.theirs.fileno() for each in channels]
        order = _order(cell, argv, temporary, keep=passed[1:])
        warden = [sys.executable, "-I", "-S", "-B", "-c", _WARDEN, str(passed[0])]
        if cell.method == "bubblewrap":
            warden = [*_bubblewrap(cell, temporary), *warden]
        group = stack.enter_context(
            ProcessGroup(warden, env={}, cwd=Path("/"), output=report, pass_fds=passed)
        )
        for channel in channels:
            channel.theirs.close()
            stack.enter_context(interrupt.calling(channel.unblock))

        def is_alive() -> bool:
            return group.exit_code() is None

        with suppress(ChannelClosed, TimeoutError):
            orders.send(order, deadline - time.monotonic())
            if talk:
                with suppress(ChannelClosed):
                    talk(deadline - time.monotonic(), is_alive)
            orders.receive(deadline - time.monotonic(), is_alive)  # This waits for the warden to end.
        group.stop(0)
        return _read(report, stopped=interrupt.fired or time.monotonic() >= deadline)


def _order(cell: Cell, argv: Sequence[str], temporary: Path, keep: list[int]) -> "Order":
    allowance = cell.allowance
    temporary_seen_as = "/tmp" if cell.method == "bubblewrap" else str(temporary)
    return {
        "seconds": allowance.seconds,
        "memory_bytes": allowance.memory_bytes,
        "cpu_seconds": allowance.cpu_seconds,
        "processes": allowance.processes,
        "file_bytes": allowance.file_bytes,
        "output_bytes": allowance.output_bytes,
        "method": cell.method,
        "argv": list(argv),
        "env": view.environment(temporary_seen_as, cell.packages) | dict(cell.variables),
        "cwd": str(cell.folder),
        "network": cell.network,
        "readable": cell.shown,
        "writable": [str(cell.folder), str(temporary), *cell.also_writable],
        "keep": keep,
    }


def _bubblewrap(cell: Cell, temporary: Path) -> list[str]:
    """The start of a command line that runs the rest of it in the cell's own namespaces."""
    program = shutil.which("bwrap")
    if not program:
        raise SandboxUnavailable("bwrap is not installed")
    argv = [program, "--unshare-all", "--as-pid-1", "--die-with-parent", "--cap-drop", "ALL"]
    if cell.network:
        argv += ["--share-net"]
    argv += ["--proc", "/proc", "--dev", "/dev"]
    argv += ["--bind", str(temporary), "/tmp", "--bind", str(temporary), "/dev/shm"]
    for path in cell.shown:
        argv += ["--ro-bind-try", path, path]
    for path in (str(cell.folder), *cell.also_writable):
        argv += ["--bind", path, path]
    return [*argv, "--remount-ro", "/proc", "--remount-ro", "/dev", "--remount-ro", "/"]


def _read(report: IO[bytes], *, stopped: bool) -> Ended:
    """Read the last line that the warden wrote. That is its report, or else why the command could not be started.

    `stopped` says that we cut the warden short, in which case it need not have written either.
    """
    report.seek(0)
    last = report.read().decode(errors="replace").strip().rpartition("\n")[2]
    with suppress(ValueError):
        return Ended(**json.loads(last))
    if stopped:
        return Ended(-signal.SIGKILL, limit="time")
    if not last:
        return Ended(-signal.SIGKILL)
    raise SandboxUnavailable(last[:_FAULT_CHARS])
