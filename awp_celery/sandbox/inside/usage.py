"""Adds up what all processes of a sandbox use. The kernel's own limits hold for each one alone."""
# Importing pathlib would slow every call.
# ruff: noqa: PTH112, PTH123, PTH208

import os
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .order import Order

_TICKS = os.sysconf("SC_CLK_TCK")
# Among the fields that follow a process's name in its `stat`: the user and system time of it and of its children.
_CPU_FIELDS = slice(11, 15)


def exceeded(order: "Order") -> str | None:
    """The name of the limit that the processes are over together, or None if they are within all."""
    tasks = kilobytes = 0
    reaped = os.times()
    seconds = reaped.children_user + reaped.children_system
    for pid in _members():
        with suppress(OSError, IndexError):  # It has just ended.
            threads = os.listdir(f"/proc/{pid}/task")
            tasks += len(threads)
            seconds += _cpu_seconds(pid)
            kilobytes += _resident_kilobytes(pid, threads[-1])
    if tasks > order["processes"]:
        return "processes"
    if kilobytes * 1024 > order["memory_bytes"]:
        return "memory"
    return "cpu" if seconds > order["cpu_seconds"] else None


def _cpu_seconds(pid: int) -> float:
    _, _, after_name = read(f"/proc/{pid}/stat").rpartition(b")")
    ticks = sum(map(int, after_name.split()[_CPU_FIELDS]))
    return ticks / _TICKS


def _resident_kilobytes(pid: int, thread: str) -> int:
    status = read(f"/proc/{pid}/task/{thread}/status").splitlines()
    return sum(int(line.split()[1]) for line in status if line.startswith((b"RssAnon", b"RssShmem")))


def tasks_on_machine() -> int:
    return int(read("/proc/loadavg").split()[3].partition(b"/")[2])


def read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _members() -> list[int]:
    """The sandbox's other processes: all of its namespace if the warden is process 1, and else the warden's group."""
    if not os.path.isdir("/proc/self"):
        return []
    own = os.getpid()
    members = []
    for name in os.listdir("/proc"):
        if not name.isdigit() or int(name) == own:
            continue
        with suppress(OSError):
            if own == 1 or os.getpgid(int(name)) == own:
                members.append(int(name))
    return members
