"""Runs model-written code and commands in the sandbox, on the run's files."""

import sys
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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

_GUEST = view.PROGRAMS / "inside" / "guest.py"
_UNISOLATED = (
    "Model-written code runs without isolation, with your files and network: "
    "neither bubblewrap nor Landlock works here. Install bubblewrap."
)


@dataclass(frozen=True, slots=True)
class Finished:
    # Negative for a signal. If a limit stopped it, the last line of `stderr` names the limit.
    code: int
    stdout: str
    stderr: str
    timed_out: bool
    value: Any = None

    @property
    def cause(self) -> str:
        """Of a failure, in one line."""
        last = self.stderr.strip().rpartition("\n")[2][:500]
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
    """`value` is the JSON that the source leaves in `_result`. Raises ToolError if it cannot be started."""
    with closing(Channel(call.scope.settings.limits)) as channel:
        guest = _Guest(call, channel, source, with_sdk)
        argv = [sys.executable, "-P", str(_GUEST), str(channel.theirs.fileno())]
        finished = _run(call, argv, seconds, network, folder, (channel, guest.serve))
    if guest.fault:
        return replace(finished, code=finished.code or 1, stderr=f"{finished.stderr}\n{guest.fault}".lstrip())
    return replace(finished, value=guest.value)


def run_command(call: Call, argv: Sequence[str], *, seconds: float, folder: Path | None = None) -> Finished:
    return _run(call, argv, seconds, None, folder, None)


class _Guest:
    """Our side of the talk with running code, which may send anything."""

    def __init__(self, call: Call, channel: Channel, source: str, with_sdk: bool) -> None:
        self._call, self._channel = call, channel
        self._job = {"source": source, "tools": sdk.signatures(call.usable) if with_sdk else None}
        self.value: Any = None
        self.fault: str | None = None

    def serve(self, seconds: float, is_alive: Callable[[], bool]) -> None:
        deadline = time.monotonic() + seconds
        answer: dict[str, Any] = self._job
        while True:
            self._channel.send(answer, deadline - time.monotonic())
            match self._receive(deadline - time.monotonic(), is_alive):
                case {"use": str(name), "arguments": dict(arguments)} if (
                    self._job["tools"]  # `use` checks access itself, so a tool made a moment ago may be named
                    and (name in self._call.usable or "tools.create" in self._call.usable)
                ):
                    self._call.scope.files.take_in()
                    answer = self._call.use(name, arguments)
                case {"result": value}:
                    self.value, answer = value, {}
                case _:
                    self.fault = self.fault or "The code wrote to the worker's channel. Use print or _result."
                    self._channel.unblock()
                    return

    def _receive(self, seconds: float, is_alive: Callable[[], bool]) -> Any:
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
    scope, settings = call.scope, call.scope.settings
    network = grants_network(scope.sandbox) if network is None else network
    check_provided(scope.sandbox, network)
    method, readable = isolation_for(scope)
    installed = packages.environment(call)
    with nullcontext(folder.resolve()) if folder else scope.files.on_disk() as root:
        variables = {"_workspace_dir": str(root / "workspace"), "_output_dir": str(root / "output")}
        for name in ("workspace", "output") if folder else ():
            (root / name).mkdir(exist_ok=True)
        allowance = allowance_for(scope, min(seconds, scope.sandbox.timeout, call.seconds_left))
        place = Cell(method, root, allowance, readable, network, installed, settings.scratch_dir, variables)
        try:
            ended = cell.run(place, argv, scope.interrupt, line)
        except SandboxUnavailable as error:
            raise ToolError(503, f"The sandbox did not start: {error}. Check this worker's setup.") from None
    stdout, stderr = (
        text.replace(f"{root}/", "").replace(str(root), ".") for text in (ended.stdout, ended.stderr)
    )
    if ended.limit:
        stderr = f"{stderr.rstrip()}\nStopped: {limit_met(ended, allowance)}".lstrip()
    return Finished(ended.code, stdout, stderr, ended.limit == "time")


def grants_network(sandbox: Sandbox) -> bool:
    return sandbox.network.enabled or sandbox.network_access


def check_provided(sandbox: Sandbox, network: bool) -> None:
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
    try:
        method = isolation.choose(scope.settings)
        readable = [] if method == "none" else view.readable(scope.settings)
    except (SandboxUnavailable, InvalidInput) as error:
        raise ToolError(503, str(error)) from None
    if method == "none" and scope.settings.isolation != "none":
        scope.warn(_UNISOLATED)
    return method, readable


def allowance_for(scope: Scope, seconds: float) -> Allowance:
    sandbox, limits = scope.sandbox, scope.settings.limits
    return Allowance(
        seconds=seconds,
        memory_bytes=sandbox.max_memory_mb * MB,
        cpu_seconds=sandbox.max_cpu_seconds,
        processes=scope.settings.sandbox_processes,
        file_bytes=limits.blob_bytes,
        output_bytes=min(sandbox.max_output_bytes, limits.blob_bytes),
    )


def limit_met(ended: Ended, allowance: Allowance) -> str:
    return {
        "time": f"it ran longer than {round(allowance.seconds, 1):g} s. Do less at once, or raise the timeout.",
        "memory": f"it used more than {allowance.memory_bytes // MB} MB (sandbox.max_memory_mb).",
        "cpu": f"it used more than {allowance.cpu_seconds} s of CPU (sandbox.max_cpu_seconds).",
        "processes": f"it had more than {allowance.processes} processes and threads (AWP_SANDBOX_PROCESSES).",
        "file": f"it wrote a file of more than {allowance.file_bytes:,} bytes (limits.blob_bytes).",
    }[str(ended.limit)]
