"""Serves a driver's three tools to its command, through the MCP server in `sandbox/inside/relay.py`."""

import json
import sys
from collections.abc import Callable
from pathlib import Path

from awp_celery.json_object import Json
from awp_celery.sandbox import view
from awp_celery.sandbox.pipes import Pipes
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools.types import ResultJson, ToolResult

# A driver's tools, by their names over MCP, where many clients take no dot.
_TOOLS = {"spawn": "team.spawn", "await_event": "team.await_event", "steer": "team.steer"}
# A step that cannot be parked waits with its command running, so each of its waits is kept this short.
_LONGEST_LIVE_WAIT_SECONDS = 15
_SHOWN_CHARS = 100


class DriverLine:
    """Our end of the line on which a command calls tools. Its pipes and its list of tools are in `folder`."""

    def __init__(
        self, attempt: Attempt, tools: ToolCalls, folder: Path, before_call: Callable[[], None]
    ) -> None:
        self._attempt = attempt
        self._tools = tools
        self._folder = folder
        self._before_call = before_call
        offered = []
        for mcp_name, name in _TOOLS.items():
            if tool := tools.granted.get(name):
                offered.append(
                    {"name": mcp_name, "description": tool["description"], "inputSchema": tool["parameters"]}
                )
        (folder / "tools.json").write_text(json.dumps(offered))
        self._pipes = Pipes(folder)
        # The calls that the command has made, by name and arguments.
        self.calls: list[tuple[str, Json]] = []

    def config(self, python_path: str) -> str:
        """The JSON text by which an MCP client starts the relay."""
        arguments = ["-P", "-B", str(view.PROGRAMS / "inside" / "relay.py"), str(self._folder)]
        server = {"command": sys.executable, "args": arguments, "env": {"PYTHONPATH": python_path}}
        return json.dumps({"mcpServers": {"team": server}})

    def serve(self, seconds: float) -> None:
        """Answer the calls that come within `seconds`."""
        with self._attempt.letting_others_work():
            messages = self._pipes.receive(seconds)
        for message in messages:
            match message:
                case {"id": str(call_id), "name": str(name), "arguments": dict(arguments)}:
                    self._pipes.send({"id": call_id, "envelope": self._call(name, arguments)})

    def close(self) -> None:
        self._pipes.close()

    def _call(self, name: str, arguments: Json) -> ResultJson:
        if name not in _TOOLS:
            known = ", ".join(_TOOLS)
            unknown = f"There is no tool {name[:_SHOWN_CHARS]}. Use {known}."
            return ToolResult(status=404, error=unknown).as_json()
        arguments = self._attempt.secrets.redact(arguments)
        if name == "await_event" and self._attempt.keeps_slot:
            asked = arguments.get("timeout")
            is_short = isinstance(asked, int | float) and asked < _LONGEST_LIVE_WAIT_SECONDS
            if not is_short:
                arguments["timeout"] = _LONGEST_LIVE_WAIT_SECONDS
        self._before_call()
        self.calls.append((_TOOLS[name], arguments))
        return self._tools.call(_TOOLS[name], arguments)
