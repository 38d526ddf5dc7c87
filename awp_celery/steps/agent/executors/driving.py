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
from awp_celery.tools.types import Envelope

# By their names over MCP, where many clients take no dot.
_TOOLS = {"spawn": "team.spawn", "await_event": "team.await_event", "steer": "team.steer"}
_LONGEST_LIVE_WAIT_SECONDS = 15


class DriverLine:
    def __init__(
        self, attempt: Attempt, tools: ToolCalls, folder: Path, before_call: Callable[[], None]
    ) -> None:
        self._attempt = attempt
        self._tools = tools
        self._folder = folder
        self._before_call = before_call
        offered = [
            {"name": short, "description": each["description"], "inputSchema": each["parameters"]}
            for short, name in _TOOLS.items()
            if (each := tools.granted.get(name))
        ]
        (folder / "tools.json").write_text(json.dumps(offered))
        self._pipes = Pipes(folder)
        self.calls: list[tuple[str, Json]] = []

    def config(self, python_path: str) -> str:
        arguments = ["-P", "-B", str(view.PROGRAMS / "inside" / "relay.py"), str(self._folder)]
        server = {"command": sys.executable, "args": arguments, "env": {"PYTHONPATH": python_path}}
        return json.dumps({"mcpServers": {"team": server}})

    def serve(self, seconds: float) -> None:
        """Answers the calls that come within `seconds`."""
        for message in self._pipes.receive(seconds):
            match message:
                case {"id": str(call_id), "name": str(name), "arguments": dict(arguments)}:
                    self._pipes.send({"id": call_id, "envelope": self._call(name, arguments)})

    def close(self) -> None:
        self._pipes.close()

    def _call(self, name: str, arguments: Json) -> Json:
        if name not in _TOOLS:
            return Envelope(status=404, error=f"There is no tool {name[:100]}. Use {', '.join(_TOOLS)}.")
        arguments = self._attempt.secrets.redact(arguments)
        if name == "await_event" and self._attempt.keeps_slot:
            asked = arguments.get("timeout")
            if not (isinstance(asked, int | float) and asked < _LONGEST_LIVE_WAIT_SECONDS):
                arguments["timeout"] = _LONGEST_LIVE_WAIT_SECONDS
        self._before_call()
        self.calls.append((_TOOLS[name], arguments))
        return self._tools.call(_TOOLS[name], arguments)
