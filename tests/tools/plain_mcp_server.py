"""An MCP server with no SDK, which starts quickly and sends exactly what it is told to.

`answer` gives its arguments as the whole result. `fill` gives a long text. Any other tool gives them as its
structured content.
"""

import json
import sys

NAMES = ["answer", "echo", "fill", "v2/find.by name", "log"]
SCHEMA = {"type": "object", "properties": {"page_size": {"type": "integer", "default": 20}}}


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def initialize(protocolVersion, **_):
    about = {"name": "plain", "version": "1"}
    return {"protocolVersion": protocolVersion, "capabilities": {"tools": {}}, "serverInfo": about}


def list_tools(cursor="0", **_):
    # The last page points at itself, as it does on a server that is careless with cursors.
    following = min(int(cursor) + 1, len(NAMES) - 1)
    return {"tools": [{"name": NAMES[int(cursor)], "inputSchema": SCHEMA}], "nextCursor": str(following)}


def call_tool(name, arguments, **_):
    if name == "answer":
        return arguments
    if name == "fill":
        return {"content": [{"type": "text", "text": "x" * arguments["chars"]}]}
    if name == "log":
        print(arguments["stderr"], file=sys.stderr, flush=True)
        send(method="notifications/message", params={"level": "warning", "logger": "db", "data": {"slow": 1}})
    return {"content": [{"type": "text", "text": json.dumps(arguments)}], "structuredContent": arguments}


METHODS = {"initialize": initialize, "tools/list": list_tools, "tools/call": call_tool}

for line in sys.stdin:
    request = json.loads(line)
    if request["method"] in METHODS:
        send(id=request["id"], result=METHODS[request["method"]](**request.get("params", {})))
    elif "id" in request:
        send(id=request["id"], error={"code": -32601, "message": "Method not found"})
