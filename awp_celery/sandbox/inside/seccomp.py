"""A system call filter, for what neither a file rule nor a namespace covers."""

import ctypes
import errno
import os
import struct
from collections.abc import Iterable

from . import kernel

# A call is given by its number on x86-64 and its number on ARM64, which is None if that machine has no such call.
Number = tuple[int, int | None]
Program = list[bytes]

# For each machine, its place in a `Number`, and the code by which the kernel names its architecture.
_MACHINES = {"x86_64": (0, 0xC000003E), "aarch64": (1, 0xC00000B7)}
_SOCKET, _SOCKETPAIR, _CLONE, _PRLIMIT = (41, 198), (53, 199), (56, 220), (302, 261)
_FCNTL, _IOCTL = (72, 25), (16, 29)
_LEAVING_THE_GROUP = [(112, 157), (109, 154)]  # setsid, setpgid
_SIGNALS = [(62, 129), (200, 130), (234, 131), (129, 138), (297, 240), (424, 424)]  # kill and its kin
# These need only ownership, which the code shares with the worker.
_OWNERS_RIGHTS: list[Number] = [
    *[(90, None), (91, 52), (268, 53), (452, 452)],  # chmod
    *[(92, None), (93, 55), (94, None), (260, 54)],  # chown
    *[(132, None), (235, None), (261, None), (280, 88)],  # utime
    *[(188, 5), (189, 6), (190, 7), (463, 463), (469, 469)],  # setxattr, file_setattr
    *[(197, 14), (198, 15), (199, 16), (466, 466)],  # removexattr
    *[(141, 140), (251, 30), (142, 118), (144, 119), (203, 122), (314, 274)],  # priority and scheduling
]
_ABSENT: list[Number] = [
    *[(29, 194), (30, 196), (31, 195)],  # System V shared memory
    *[(64, 190), (65, 193), (66, 191), (220, 192)],  # System V semaphores
    *[(68, 186), (69, 189), (70, 188), (71, 187), (240, 180), (241, 181)],  # message queues
    *[(248, 217), (249, 218), (250, 219)],  # key rings
    *[(272, 97), (308, 268), (435, 435)],  # unshare, setns, and clone3, whose flags a filter cannot see
    *[(254, 27), (300, 262)],  # inotify, fanotify
    *[(101, 117), (103, 116), (298, 241), (321, 280), (323, 282)],  # ptrace, syslog, perf, bpf, userfaultfd
    (425, 425),  # io_uring, which opens sockets unseen
    (319, 279),  # memfd_create, whose memory no process is charged for
]

AF_UNIX, AF_INET, AF_INET6 = 1, 2, 10
_SOCK_STREAM, _SOCK_TYPE_MASK, _CLONE_NEWUSER = 1, 0xF, 0x10000000
_SET_OWNER_FCNTLS, _SET_OWNER_IOCTLS = (8, 15), (0x8901, 0x8902)
_SET_FLAGS_IOCTLS = (0x40086602, 0x401C5820)

_LOAD, _AND, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x54, 0x15, 0x35, 0x06
_ALLOW, _ERRNO, _KILL = 0x7FFF0000, 0x00050000, 0x80000000
_DENY = _ERRNO | errno.EACCES
# Succeeds and does nothing, so that programs such as cp and tar carry on.
_IGNORE = _ERRNO
_X32_CALLS = 0x40000000
# Where a filter finds each part of the call that it is judging, in bytes.
_NUMBER_AT, _ARCHITECTURE_AT, _ARGUMENTS_AT = 0, 4, 16
_SET_SECCOMP, _MODE_FILTER = 22, 2


def stay_in_group() -> Program:
    """Rules that keep a process in its group, where the warden can find it and kill it."""
    return _answer(_LEAVING_THE_GROUP, _IGNORE)


def no_signals() -> Program:
    """Rules that keep a process from signalling others, for a kernel whose Landlock cannot."""
    return [
        *_answer(_SIGNALS, _ERRNO | errno.EPERM),
        *_by_argument(_FCNTL, 1, _SET_OWNER_FCNTLS, _DENY, _ALLOW),
        *_by_argument(_IOCTL, 1, _SET_OWNER_IOCTLS, _DENY, _ALLOW),
    ]


def keep_to_itself(socket_families: Iterable[int]) -> Program:
    """Rules that close the ways out that no file rule covers. Only these families of socket are left."""
    return [
        *_answer(_OWNERS_RIGHTS, _IGNORE),
        *_answer(_ABSENT, _ERRNO | errno.ENOSYS),
        *_by_argument(_SOCKET, 0, socket_families, _ALLOW, _DENY),
        # One end of a datagram pair can send to any address.
        *_by_argument(_SOCKETPAIR, 1, [_SOCK_STREAM], _ALLOW, _DENY, mask=_SOCK_TYPE_MASK),
        *_by_argument(_CLONE, 0, [0], _ALLOW, _DENY, mask=_CLONE_NEWUSER),
        *_by_argument(_PRLIMIT, 0, [0], _ALLOW, _DENY),
        *_by_argument(_IOCTL, 1, _SET_FLAGS_IOCTLS, _DENY, _ALLOW),
    ]


def install(rules: Program) -> None:
    """Put a filter with these rules on this process and its descendants. A call must get by every filter."""
    program = [
        _step(_LOAD, _ARCHITECTURE_AT),
        _step(_IF_EQUAL, _machine()[1], 1, 0),
        _step(_RETURN, _KILL),
        _step(_LOAD, _NUMBER_AT),
        _step(_IF_AT_LEAST, _X32_CALLS, 0, 1),
        _step(_RETURN, _KILL),
        *rules,
        _step(_RETURN, _ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(program))
    kernel.call(
        "prctl", _SET_SECCOMP, _MODE_FILTER, struct.pack("HP", len(program), ctypes.addressof(code)), 0, 0
    )


def _machine() -> tuple[int, int]:
    if (name := os.uname().machine) not in _MACHINES:
        raise OSError(f"there is no system call filter for {name}")
    return _MACHINES[name]


def _step(operation: int, value: int, skip_if: int = 0, skip_unless: int = 0) -> bytes:
    return struct.pack("HBBI", operation, skip_if, skip_unless, value)


def _for_call(call: Number, body: Program) -> Program:
    number = call[_machine()[0]]
    return [] if number is None else [_step(_IF_EQUAL, number, 0, len(body)), *body]


def _answer(calls: Iterable[Number], verdict: int) -> Program:
    return [step for call in calls for step in _for_call(call, [_step(_RETURN, verdict)])]


def _by_argument(
    call: Number, index: int, values: Iterable[int], listed: int, otherwise: int, mask: int = 0xFFFFFFFF
) -> Program:
    """A rule whose verdict is `listed` if the call's masked argument is one of the values, and `otherwise` if not."""
    body = [_step(_LOAD, _ARGUMENTS_AT + 8 * index), _step(_AND, mask)]
    for value in values:
        body += [_step(_IF_EQUAL, value, 0, 1), _step(_RETURN, listed)]
    return _for_call(call, [*body, _step(_RETURN, otherwise)])
