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
from typing import IO, Any, Literal

from awp_celery.errors import AwpError
from awp_celery.interrupt import Interrupt
from awp_celery.limits import MB, Limits
from awp_celery.sandbox import view
from awp_celery.sandbox.channel import Channel, ChannelClosed
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.sandbox.scratch import scratch_folder

Method = Literal["bubblewrap", "landlock", "none"]
# Talks to the running command. It is given the seconds that it may take, and a test of whether the command lives.
Talk = Callable[[float, Callable[[], bool]], None]

# The warden keeps the deadline. This is how long we wait for one that does not.
_WARDEN_GRACE_SECONDS = 5
_WARDEN = f"import sys; sys.path.append({str(view.PROGRAMS)!r}); from inside import warden; warden.main()"


class SandboxUnavailable(AwpError):
    """The command was not started."""


@dataclass(frozen=True, slots=True)
class Allowance:
    seconds: float
    memory_bytes: int = 256 * MB
    cpu_seconds: int = 30
    processes: int = 64
    file_bytes: int = 32 * MB
    output_bytes: int = MB  # for each stream


@dataclass(frozen=True, slots=True)
class Cell:
    method: Method
    folder: Path
    allowance: Allowance
    readable: Sequence[str]
    network: bool = False
    packages: Path | None = None
    scratch_dir: Path | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    also_writable: Sequence[str] = ()

    @property
    def shown(self) -> list[str]:
        return [*self.readable, *([str(self.packages)] if self.packages else [])]


@dataclass(frozen=True, slots=True)
class Ended:
    code: int
    stdout: str = ""
    stderr: str = ""
    # The limit that stopped it. An interrupt counts as time.
    limit: Literal["time", "memory", "cpu", "processes", "file"] | None = None


def run(
    cell: Cell, argv: Sequence[str], interrupt: Interrupt, line: tuple[Channel | None, Talk] | None = None
) -> Ended:
    """The command inherits the far end of the channel in `line`. Nothing it started is left running."""
    deadline = time.monotonic() + cell.allowance.seconds + _WARDEN_GRACE_SECONDS
    with ExitStack() as stack:
        temporary = stack.enter_context(scratch_folder(cell.scratch_dir))
        report = stack.enter_context(tempfile.TemporaryFile(dir=cell.scratch_dir))
        orders = stack.enter_context(closing(Channel(Limits())))
        channels = [orders, *([line[0]] if line and line[0] else [])]
        passed = [each.theirs.fileno() for each in channels]
        order = _order(cell, argv, temporary) | {"keep": passed[1:]}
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
            if line:
                with suppress(ChannelClosed):
                    line[1](deadline - time.monotonic(), is_alive)
            orders.receive(deadline - time.monotonic(), is_alive)  # returns when the warden ends
        group.stop(0)
        return _read(report, stopped=interrupt.fired or time.monotonic() >= deadline)


def _order(cell: Cell, argv: Sequence[str], temporary: Path) -> dict[str, Any]:
    seen_as = "/tmp" if cell.method == "bubblewrap" else str(temporary)
    return {name: getattr(cell.allowance, name) for name in Allowance.__slots__} | {
        "method": cell.method,
        "argv": list(argv),
        "env": view.environment(seen_as, cell.packages) | dict(cell.variables),
        "cwd": str(cell.folder),
        "network": cell.network,
        "readable": cell.shown,
        "writable": [str(cell.folder), str(temporary), *cell.also_writable],
    }


def _bubblewrap(cell: Cell, temporary: Path) -> list[str]:
    if not (program := shutil.which("bwrap")):
        raise SandboxUnavailable("bwrap is not installed")
    argv = [program, "--unshare-all", "--as-pid-1", "--die-with-parent", "--cap-drop", "ALL"]
    argv += ["--share-net"] if cell.network else []
    argv += ["--proc", "/proc", "--dev", "/dev"]
    argv += ["--bind", str(temporary), "/tmp", "--bind", str(temporary), "/dev/shm"]
    for path in cell.shown:
        argv += ["--ro-bind-try", path, path]
    for path in (str(cell.folder), *cell.also_writable):
        argv += ["--bind", path, path]
    return [*argv, "--remount-ro", "/proc", "--remount-ro", "/dev", "--remount-ro", "/"]


def _read(report: IO[bytes], *, stopped: bool) -> Ended:
    report.seek(0)
    last = report.read().decode(errors="replace").strip().rpartition("\n")[2]
    with suppress(ValueError):
        return Ended(**json.loads(last))
    if stopped or not last:
        return Ended(-signal.SIGKILL, limit="time" if stopped else None)
    raise SandboxUnavailable(last[:500])
