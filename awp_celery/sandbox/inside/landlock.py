"""Limits this process and its descendants to the given files."""

import os
import stat
import struct
from collections.abc import Iterable

from . import kernel

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_PATH_BENEATH = 1

_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR, _TRUNCATE = 1, 2, 4, 8, 1 << 14
_READ = _EXECUTE | _READ_FILE | _READ_DIR
_EVERYTHING = (1 << 15) - 1
_FOR_FILES = _EXECUTE | _WRITE_FILE | _READ_FILE | _TRUNCATE
_SCOPE_SOCKETS_AND_SIGNALS = 3

# The first versions of Landlock's interface that cover each of these.
_GUARDS_TRUNCATION = 3
_GUARDS_SIGNALS = 6
_DEVICES = ("/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom")
_MACHINE_FACTS = ("/proc/cpuinfo", "/proc/meminfo", "/sys/devices/system/cpu")


def confines_signals() -> bool:
    """Whether this kernel's Landlock can keep a process from signalling those outside its domain."""
    return _version() >= _GUARDS_SIGNALS


def restrict(readable: Iterable[str], writable: Iterable[str]) -> None:
    if _version() < _GUARDS_TRUNCATION:
        raise OSError("Landlock protects files from Linux 6.2 on")
    scope = _SCOPE_SOCKETS_AND_SIGNALS if confines_signals() else 0
    handled = struct.pack("QQQ", _EVERYTHING, 0, scope)
    ruleset = kernel.call("syscall", _CREATE_RULESET, handled, len(handled), 0)
    for path in (*readable, *_MACHINE_FACTS):
        _allow(ruleset, path, _READ)
    for path in (*writable, *_DEVICES):
        _allow(ruleset, path, _EVERYTHING)
    kernel.call("syscall", _RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def _version() -> int:
    return kernel.call("syscall", _CREATE_RULESET, None, 0, 1)


def _allow(ruleset: int, path: str, access: int) -> None:
    try:
        descriptor = os.open(path, os.O_PATH)
    except OSError:
        return
    if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
        access &= _FOR_FILES
    kernel.call("syscall", _ADD_RULE, ruleset, _PATH_BENEATH, struct.pack("=Qi", access, descriptor), 0)
    os.close(descriptor)
