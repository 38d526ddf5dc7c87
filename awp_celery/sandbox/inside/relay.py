"""An MCP server that passes each call to the step that runs a command: `relay.py FOLDER`.

The command starts it, so it has the command's rights and no more. The step checks what it sends.
"""

import fcntl
import json
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import anyio
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server


def _ask(folder: Path, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    call_id = uuid.uuid4().hex
    # One call at a time, however many of these servers the command has started.
    with (folder / "tools.json").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with (folder / "replies").open("rb") as replies:
            # The first newline ends any line that a killed server left half written.
            call = json.dumps({"id": call_id, "name": name, "arguments": arguments})
            (folder / "calls").write_text(f"\n{call}\n")
            for line in replies:
                with suppress(ValueError):
                    if (reply := json.loads(line))["id"] == call_id:
                        return dict(reply["envelope"])
    raise ConnectionError("The step has ended.")


async def _serve(folder: Path) -> None:
    tools = [types.Tool.model_validate(each) for each in json.loads((folder / "tools.json").read_text())]

    async def list_tools(_context: Any, _params: Any) -> types.ListToolsResult:
        return types.ListToolsResult(tools=tools)

    async def call_tool(_context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        envelope = await anyio.to_thread.run_sync(_ask, folder, params.name, params.arguments or {})
        text = types.TextContent(type="text", text=json.dumps(envelope, ensure_ascii=False))
        return types.CallToolResult(content=[text], structured_content=envelope, is_error=not envelope["ok"])

    server = Server("team", on_list_tools=list_tools, on_call_tool=call_tool)
    async with stdio_server() as (reading, writing):
        await server.run(reading, writing, server.create_initialization_options())


if __name__ == "__main__":
    anyio.run(_serve, Path(sys.argv[1]))
