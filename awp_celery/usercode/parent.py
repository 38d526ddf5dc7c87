"""The child's line to the worker that started it."""

import json
import os
import socket
import threading
from datetime import date, time
from typing import Any

from awp_celery.errors import AwpError

# In the child that runs a workflow's code, and None in any other process.
_line: "Line | None" = None


class CallFailed(AwpError, RuntimeError):
    """A call to the worker failed. Left uncaught, its reason becomes the step's."""

    def __init__(self, message: str, reason: str, number: int) -> None:
        super().__init__(message)
        self.reason = reason
        self.number = number


class ToolRefused(RuntimeError):
    """A tool gave an error. `status` is HTTP-like, as in its envelope: 400, 403, 404, 429 and so on."""

    def __init__(self, message: str, status: int, data: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.data = data


class Line:
    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._stream = socket.socket(fileno=descriptor).makefile("rwb")
        self._lock = threading.RLock()
        self.job = self._receive()

    def send(self, message: dict[str, Any]) -> None:
        text = json.dumps(message, allow_nan=False, default=_plain)
        with self._lock:
            self._stream.write(text.encode() + b"\n")
            self._stream.flush()

    def call(self, name: str, **args: Any) -> Any:
        with self._lock:
            self.send({"call": name, "args": args, "threads": threading.active_count()})
            answer = self._receive()
        if "error" in answer:
            raise CallFailed(answer["message"], answer["reason"], answer["error"])
        return answer["value"]

    def _receive(self) -> dict[str, Any]:
        line = self._stream.readline()
        if not line:
            os._exit(1)  # the worker is gone
        message: dict[str, Any] = json.loads(line)
        return message


def connect(descriptor: int) -> Line:
    global _line
    _line = Line(descriptor)
    return _line


def is_connected() -> bool:
    return _line is not None


def line() -> Line:
    if _line is None:
        raise RuntimeError(
            "This class works inside a run, where its calls are metered. Use it from an agent.py."
        )
    return _line


def use_tool(name: str, /, **arguments: Any) -> Any:
    """The `data` of the call's envelope. An optional argument that is None is left out."""
    envelope = line().call("tool", tool=name, arguments=arguments)
    if not envelope["ok"]:
        raise ToolRefused(envelope["error"], envelope["status"], envelope["data"])
    return envelope["data"]


def _plain(value: object) -> object:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")
