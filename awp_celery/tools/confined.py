"""Runs model-written code and commands in the sandbox, on the run's files."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypedDict

from awp_celery.definition.models.capabilities import Sandbox
from awp_celery.errors import InvalidInput, LimitExceeded
from awp_celery.limits import MB
from awp_celery.runlog.values import storable
from awp_celery.sandbox import cell, isolation, view
from awp_celery.sandbox.cell import Allowance, Cell, Ended, Method, SandboxUnavailable
from awp_celery.sandbox.channel import Channel
from awp_celery.sandbox.process import describe_exit
from awp_celery.tools import packages, sdk
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Scope
from awp_celery.tools.workspace import relative_to

_GUEST = view.PROGRAMS / "inside" / "guest.py"
_CAUSE_CHARS = 500
_UNISOLATED = (
    "Model-written code runs without isolation, with your files and network: "
    "neither bubblewrap nor Landlock works here. Install bubblewrap."
)


@dataclass(frozen=True, slots=True)
class Finished:
    """How a piece of code or a command ended."""

    # The exit code, which is negative if the process was killed.
    code: int
    stdout: str
    # If a limit stopped the process, the last line names that limit.
    stderr: str
    timed_out: bool
    # The JSON value that Python source left in `_result`.
    value: Any = None

    @property
    def cause(self) -> str:
        """Why it failed, in one line."""
        last = self.stderr.strip().rpartition("\n")[2][:_CAUSE_CHARS]
        return last or f"The code {describe_exit(self.code)}."


def contained(call: Call) -> bool:
    """Whether code can change nothing but the run's files, and so is safe to run again."""
    try:
        return not grants_network(call.scope.sandbox) and isolation.choose(call.scope.settings) != "none"
    except SandboxUnavailable:
        return False


def run_python(
    call: Call,
    source: str,
    *,
    seconds: float,
    network: bool | None = None,
    folder: Path | None = None,
    with_sdk: bool = False,
) -> Finished:
    """Run Python source in the sandbox. Raises ToolError if it cannot be started.

    It runs on the run's files unless `folder` is given. With `network` as None, the agent's sandbox settings decide
    on the network. `with_sdk` lets the source call the tools in `call.usable`.
    """
    with closing(Channel(call.scope.settings.limits)) as channel:
        guest = _Guest(call, channel, source, with_sdk)
        argv = [sys.executable, "-P", str(_GUEST), str(channel.theirs.fileno())]
        finished = _run(call, argv, seconds, network, folder, (channel, guest.serve))
    if guest.fault:
        stderr = f"{finished.stderr}\n{guest.fault}".lstrip()
        return replace(finished, code=finished.code or 1, stderr=stderr)
    return replace(finished, value=guest.value)


def run_command(call: Call, argv: Sequence[str], *, seconds: float, folder: Path | None = None) -> Finished:
    return _run(call, argv, seconds, network=None, folder=folder, line=None)


class _GuestJob(TypedDict):
    """The first thing that `sandbox/inside/guest.py` is sent."""

    source: str
    # What `sdk.signatures` gives, or None if the code has no `sdk`.
    tools: dict[str, tuple[str, list[str]]] | None


class _Guest:
    """Our side of the talk with running code, which may send anything."""

    def __init__(self, call: Call, channel: Channel, source: str, with_sdk: bool) -> None:
        self._call = call
        self._channel = channel
        tools = sdk.signatures(call.usable) if with_sdk else None
        self._job = _GuestJob(source=source, tools=tools)
        self.value: Any = None
        # How the code broke the rules of the talk, if it did.
        self.fault: str | None = None

    def serve(self, seconds: float, is_alive: Callable[[], bool]) -> None:
        """Send the job, and then answer the code's tool calls and take its result."""
        deadline = time.monotonic() + seconds
        answer: Mapping[str, object] = self._job
        while True:
            self._channel.send(answer, deadline - time.monotonic())
            match self._receive(deadline - time.monotonic(), is_alive):
                case {"use": str(name), "arguments": dict(arguments)} if self._may_ask_for(name):
                    self._call.scope.files.take_in()
                    answer = self._call.use(name, arguments)
                case {"result": value}:
                    self.value = value
                    answer = {}
                case _:
                    self.fault = self.fault or "The code wrote to the worker's channel. Use print or _result."
                    self._channel.unblock()
                    return

    def _may_ask_for(self, name: str) -> bool:
        if not self._job["tools"]:
            return False
        # `use` checks access itself, so code that can make tools may name one that it made a moment ago.
        return name in self._call.usable or "tools.create" in self._call.usable

    def _receive(self, seconds: float, is_alive: Callable[[], bool]) -> Any:
        """The next value that the code sends, or None if it cannot be read."""
        try:
            return storable(self._channel.receive(seconds, is_alive))
        except LimitExceeded as error:
            self.fault = str(error)
        except (ValueError, RecursionError):
            pass
        return None


def _run(
    call: Call,
    argv: Sequence[str],
    seconds: float,
    network: bool | None,
    folder: Path | None,
    line: tuple[Channel, cell.Talk] | None,
) -> Finished:
    """Run a program in the sandbox. `line` is a channel to it, with the function that talks on our side."""
    scope = call.scope
    settings = scope.settings
    if network is None:
        network = grants_network(scope.sandbox)
    check_provided(scope.sandbox, network)
    method, readable = isolation_for(scope)
    installed = packages.environment(call)
    working_folder = nullcontext(folder.resolve()) if folder else scope.files.on_disk()
    with working_folder as root:
        variables = {"_workspace_dir": str(root / "workspace"), "_output_dir": str(root / "output")}
        if folder:
            (root / "workspace").mkdir(exist_ok=True)
            (root / "output").mkdir(exist_ok=True)
        allowance = allowance_for(scope, min(seconds, scope.sandbox.timeout, call.seconds_left))
        place = Cell(method, root, allowance, readable, network, installed, settings.scratch_dir, variables)
        try:
            ended = cell.run(place, argv, scope.interrupt, line)
        except SandboxUnavailable as error:
            raise ToolError(503, f"The sandbox did not start: {error}. Check this worker's setup.") from None
    stdout = relative_to(root, ended.stdout)
    stderr = relative_to(root, ended.stderr)
    if ended.limit:
        stderr = f"{stderr.rstrip()}\nStopped: {limit_met(ended, allowance)}".lstrip()
    return Finished(ended.code, stdout, stderr, timed_out=ended.limit == "time")


def grants_network(sandbox: Sandbox) -> bool:
    return sandbox.network.enabled or sandbox.network_access


def check_provided(sandbox: Sandbox, network: bool) -> None:
    """Raise ToolError if the workflow asks for a kind of sandbox, or of network, that we cannot give."""
    if sandbox.type not in ("subprocess", "venv", "none"):
        raise ToolError(
            503,
            f"This worker has no {sandbox.type} sandbox. Set sandbox.type to subprocess, which is isolated.",
        )
    if network and sandbox.network.allowed_hosts and "*" not in sandbox.network.allowed_hosts:
        raise ToolError(
            503,
            "sandbox.network.allowed_hosts cannot be enforced: code has all of the network or none. "
            "Remove the list, or turn the network off and use http.request.",
        )


def isolation_for(scope: Scope) -> tuple[Method, list[str]]:
    """How this worker isolates code, and which paths that code may read. It warns if there is no isolation."""
    try:
        method = isolation.choose(scope.settings)
        readable = [] if method == "none" else view.readable(scope.settings)
    except (SandboxUnavailable, InvalidInput) as error:
        raise ToolError(503, str(error)) from None
    if method == "none" and scope.settings.isolation != "none":
        scope.warn(_UNISOLATED)
    return method, readable


def allowance_for(scope: Scope, seconds: float) -> Allowance:
    """The limits on one process in the sandbox, from the workflow's settings and the operator's."""
    sandbox = scope.sandbox
    limits = scope.settings.limits
    return Allowance(
        seconds=seconds,
        memory_bytes=sandbox.max_memory_mb * MB,
        cpu_seconds=sandbox.max_cpu_seconds,
        processes=scope.settings.sandbox_processes,
        file_bytes=limits.blob_bytes,
        output_bytes=min(sandbox.max_output_bytes, limits.blob_bytes),
    )


def limit_met(ended: Ended, allowance: Allowance) -> str:
    """The end of a sentence that says which limit stopped a process."""
    return {
        "time": f"it ran longer than {round(allowance.seconds, 1):g} s. Do less at once, or raise the timeout.",
        "memory": f"it used more than {allowance.memory_bytes // MB} MB (sandbox.max_memory_mb).",
        "cpu": f"it used more than {allowance.cpu_seconds} s of CPU (sandbox.max_cpu_seconds).",
        "processes": f"it had more than {allowance.processes} processes and threads (AWP_SANDBOX_PROCESSES).",
        "file": f"it wrote a file of more than {allowance.file_bytes:,} bytes (limits.blob_bytes).",
    }[str(ended.limit)]
