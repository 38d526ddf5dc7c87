"""A driver that is a command, with the SDK's own client. It spawns one helper and awaits it."""

import json
import os
from pathlib import Path

import anyio
from mcp import Client, StdioServerParameters, stdio_client


async def drive():
    server = json.loads(os.environ["AWP_MCP_CONFIG"])["mcpServers"]["team"]
    Path(os.environ["AWP_USAGE_FILE"]).write_text('{"tokens": 7}')
    async with Client(stdio_client(StdioServerParameters(**server))) as client:

        async def call(tool, **arguments):
            return json.loads((await client.call_tool(tool, arguments)).content[0].text)

        seen = {"tools": [tool.name for tool in (await client.list_tools()).tools], "confidence": 1}
        seen["other"] = (await call("team.cancel", handle="x"))["status"]
        seen["stranger"] = (await call("steer", handle="nobody", instruction="Stop."))["status"]
        await call("spawn", task="Help.")
        seen["events"] = [(await call("await_event", timeout=0))["data"]]
        while seen["events"][-1]["kind"] != "idle":
            seen["events"].append((await call("await_event"))["data"])
    print(json.dumps(seen))


anyio.run(drive)
