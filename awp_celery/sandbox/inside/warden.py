"""Starts one command under its restrictions, watches it, reports, and ends all that it left running.

The command cannot signal or inspect the warden, which is process 1 of its namespace or else outside its
Landlock domain. The order arrives on a socket, and the report is the last line of standard output.
"""
# Importing pathlib would slow every call.
# ruff: noqa: PTH208

import json
import os
import resource
import select
import signal
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, NoReturn

from . import kernel, landlock, seccomp, usage

if TYPE_CHECKING:
    from .order import Order

_SAMPLE_SECONDS = 0.05
# Thread stacks and numeric libraries reserve far more than they touch.
_RESERVED_BYTES = 512 << 20
# The kernel counts all of a user's tasks, and the worker starts more meanwhile.
_OTHER_TASKS = 512
_REFUSAL_BYTES = 2000
# The limit that the kernel has enforced, by the exit code that this gives the command.
_KERNEL_LIMITS = {-signal.SIGXCPU: "cpu", -signal.SIGXFSZ: "file"}


class _Stream:
    """A pipe of which the start and the end are kept."""

    def __init__(self, most_bytes: int) -> None:
        self.ours, self.theirs = os.pipe()
        os.set_blocking(self.ours, False)
        self._half = max(1, most_bytes // 2)
        self._kept = bytearray()
        self._dropped = 0

    def drain(self) -> None:
        with suppress(BlockingIOError):
            self._kept += os.read(self.ours, 1 << 20)
        if (excess := len(self._kept) - 2 * self._half) > 0:
            del self._kept[self._half : self._half + excess]
            self._dropped += excess

    def text(self) -> str:
        self.drain()
        gap = f"\n[{self._dropped:,} bytes left out: sandbox.max_output_bytes]\n" if self._dropped else ""
        return (self._kept[: self._half] + gap.encode() + self._kept[self._half :]).decode(errors="replace")


def main() -> None:
    # The socket stays open: its end tells the worker that we have ended.
    with open(int(sys.argv[1]), "rb", closefd=False) as line:
        order: Order = json.loads(line.readline())
    if sys.platform == "linux":
        kernel.become_guardian()
    out = _Stream(order["output_bytes"])
    err = _Stream(order["output_bytes"])
    refusal = _Stream(_REFUSAL_BYTES)  # This says why the command could not be started, in place of a report.
    child = os.fork()
    if child == 0:
        _become_command(order, out, err, refusal)
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        code, limit = _watch(order, child, [out, err])
        report = {"code": code, "limit": limit, "stdout": out.text(), "stderr": err.text()}
        print("\n" + (refusal.text() or json.dumps(report)), flush=True)
    finally:
        with suppress(ProcessLookupError):
            # Process 1 of a namespace kills everything in it. Any other warden kills its own group.
            os.kill(-1 if os.getpid() == 1 else 0, signal.SIGKILL)
    os._exit(0)


def _watch(order: "Order", child: int, streams: list[_Stream]) -> tuple[int, str | None]:
    """Wait until the command ends or goes over a limit. This gives its exit code, and that limit if there was one."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    sampled = time.monotonic()
    deadline = sampled + order["seconds"]
    while True:
        code = _reap(child)
        if code is not None:
            return code, _KERNEL_LIMITS.get(code)
        now = time.monotonic()
        if now >= deadline:
            return -signal.SIGKILL, "time"
        if now - sampled >= _SAMPLE_SECONDS:
            sampled = now
            if limit := usage.exceeded(order):
                return -signal.SIGKILL, limit
        ready = select.select([woken, *(each.ours for each in streams)], [], [], _SAMPLE_SECONDS)[0]
        if woken in ready:
            os.read(woken, 4096)
        for stream in streams:
            stream.drain()


def _reap(child: int) -> int | None:
    """Collect the processes that have ended, orphans included, and give the command's exit code if it is one."""
    while True:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == 0:
            return None
        if pid == child:
            return os.waitstatus_to_exitcode(status)


def _become_command(order: "Order", out: _Stream, err: _Stream, refusal: _Stream) -> NoReturn:
    try:
        os.dup2(out.theirs, 1)
        os.dup2(err.theirs, 2)
        # The command must not inherit our descriptors, above all the worker's lifeline, which it could disarm.
        listing = "/proc/self/fd" if sys.platform == "linux" else "/dev/fd"
        for descriptor in map(int, os.listdir(listing)):
            if descriptor > 2 and descriptor not in order["keep"]:
                with suppress(OSError):
                    os.set_inheritable(descriptor, False)
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        os.chdir(order["cwd"])
        _limit(order)
        _isolate(order)
        os.execve(order["argv"][0], order["argv"], order["env"])
    except BaseException as error:
        os.write(refusal.theirs, str(error).encode(errors="replace") or b"it did not start")
    finally:
        os._exit(126)


def _limit(order: "Order") -> None:
    os.nice(10)  # The warden and the worker must get their turn.
    limits = {
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_CPU: order["cpu_seconds"] + 1,
        resource.RLIMIT_FSIZE: order["file_bytes"],
        resource.RLIMIT_NOFILE: 1024,
    }
    if sys.platform == "linux":
        limits[resource.RLIMIT_DATA] = order["memory_bytes"] + _RESERVED_BYTES
        limits[resource.RLIMIT_NPROC] = usage.tasks_on_machine() + order["processes"] + _OTHER_TASKS
    for kind, most in limits.items():
        # The soft limit on CPU time sends SIGXCPU, which names the cause. So the hard one comes a second later.
        hard = most + 1 if kind == resource.RLIMIT_CPU else most
        with suppress(ValueError, OverflowError):  # The worker's own limit is lower.
            resource.setrlimit(kind, (most, hard))


def _isolate(order: "Order") -> None:
    if order["method"] == "none":
        with suppress(OSError, AttributeError):
            kernel.forbid_new_privileges()
            seccomp.install(seccomp.stay_in_group())
        return
    kernel.forbid_new_privileges()
    families = [seccomp.AF_INET, seccomp.AF_INET6] if order["network"] else []
    if order["method"] == "bubblewrap":
        os.setsid()
        # In a network namespace of its own, every socket it can reach is its own.
        families = families or [seccomp.AF_UNIX, seccomp.AF_INET, seccomp.AF_INET6]
    else:
        landlock.restrict(order["readable"], order["writable"])
        rules = seccomp.stay_in_group()
        if not landlock.confines_signals():
            rules += seccomp.no_signals()
        seccomp.install(rules)
    kernel.drop_capabilities()
    seccomp.install(seccomp.keep_to_itself(families))
