"""Adds up what all processes of a sandbox use. The kernel's own limits hold for each one alone."""
# Importing pathlib would slow every call.
# ruff: noqa: PTH112, PTH123, PTH208

import os
from contextlib import suppress
from typing import Any

_TICKS = os.sysconf("SC_CLK_TCK")


def exceeded(order: dict[str, Any]) -> str | None:
    tasks = kilobytes = 0
    reaped = os.times()
    seconds = reaped.children_user + reaped.children_system
    for pid in _members():
        with suppress(OSError, IndexError):  # it has just ended
            threads = os.listdir(f"/proc/{pid}/task")
            tasks += len(threads)
            seconds += sum(map(int, read(f"/proc/{pid}/stat").rpartition(b")")[2].split()[11:15])) / _TICKS
            status = read(f"/proc/{pid}/task/{threads[-1]}/status").splitlines()
            kilobytes += sum(
                int(line.split()[1]) for line in status if line.startswith((b"RssAnon", b"RssShmem"))
            )
    if tasks > order["processes"]:
        return "processes"
    if kilobytes * 1024 > order["memory_bytes"]:
        return "memory"
    return "cpu" if seconds > order["cpu_seconds"] else None


def tasks_on_machine() -> int:
    return int(read("/proc/loadavg").split()[3].partition(b"/")[2])


def read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _members() -> list[int]:
    own, members = os.getpid(), []
    for name in os.listdir("/proc") if os.path.isdir("/proc/self") else ():
        with suppress(OSError):
            if name.isdigit() and int(name) != own and (own == 1 or os.getpgid(int(name)) == own):
                members.append(int(name))
    return members
