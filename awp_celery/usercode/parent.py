"""The subprocess's line to the worker that started it. `sandbox/jobs.py` describes what goes over it."""

import json
import os
import socket
import threading
from typing import TYPE_CHECKING, Any, cast

from awp_celery.errors import AwpError

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import AgentJob, CallAnswer, JobReport, JobRequest, ServiceCall

# This is set in the subprocess that runs a workflow's code, and is None in any other process.
_line: "Line | None" = None


class CallFailed(AwpError, RuntimeError):
    """A call to the worker failed. If the workflow's code does not catch this, the step fails with its `reason`."""

    def __init__(self, message: str, reason: str | None, number: int) -> None:
        super().__init__(message)
        self.reason = reason
        # The number under which the worker keeps the whole failure.
        self.number = number


class ToolRefused(RuntimeError):
    """The tool behind a method of `Team` or `Inbox` gave an error. The exception's text says why.

    `status` and `data` are those of the call's result. The status is like HTTP's: 400 for wrong arguments, 403 for
    what the agent may not do, 404 for an unknown name, 429 for a limit, and so on.
    """

    def __init__(self, message: str, status: int, data: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.data = data


class Line:
    """The socket to the worker. Any thread may use it, and their calls are made one at a time."""

    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._stream = socket.socket(fileno=descriptor).makefile("rwb")
        self._lock = threading.RLock()
        # A fork of this process inherits the socket, but not the lock.
        self.process_id = os.getpid()
        # The worker speaks first, and says what this subprocess is for.
        self.job: JobRequest = self._receive()

    def send(self, said: "ServiceCall | JobReport") -> None:
        text = _as_text(said)
        with self._lock:
            self._stream.write(text.encode() + b"\n")
            self._stream.flush()

    def call(self, name: str, **args: Any) -> Any:
        """Call one of the job's services, and give its value. Raises CallFailed if the worker answers with an error."""
        with self._lock:
            self.send({"call": name, "args": args, "threads": threading.active_count()})
            answer: CallAnswer = self._receive()
        if "error" in answer:
            raise CallFailed(str(answer["message"]), answer["reason"], answer["error"])
        return answer["value"]

    def _receive(self) -> Any:
        text = self._stream.readline()
        if not text:  # The worker is gone.
            os._exit(1)
        return json.loads(text)


def connect(descriptor: int) -> Line:
    """Open this process's line on an inherited socket, and wait for the job."""
    global _line
    _line = Line(descriptor)
    return _line


def is_connected() -> bool:
    """Whether this process runs a workflow's code for a worker, and is not a plain script."""
    return _line is not None


def line() -> Line:
    if _line is None:
        raise RuntimeError(
            "This class works inside a run, where its calls are metered. Use it from an agent.py."
        )
    return _line


def agent_job() -> "AgentJob":
    """The job of this subprocess, for the classes that only an agent.py has a use for."""
    return cast("AgentJob", line().job)


def use_tool(name: str, /, **arguments: Any) -> Any:
    """Call a tool and give the `data` of its result, or raise ToolRefused.

    The worker leaves out any optional argument that is None.
    """
    result = line().call("tool", tool=name, arguments=arguments)
    if not result["ok"]:
        raise ToolRefused(result["error"], result["status"], result["data"])
    return result["data"]


def _as_text(said: object) -> str:
    """What is said, as JSON. Raises TypeError if it holds a value that has no exact form there."""
    try:
        return json.dumps(said, allow_nan=False)
    except (TypeError, ValueError):
        from awp_celery.sandbox.inside.json_values import exact_json

        return json.dumps(exact_json(said))
