"""The tools of the MCP servers in the operator's settings."""

import base64
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from awp_celery.errors import how_to_install
from awp_celery.json_object import Json
from awp_celery.settings import McpServer
from awp_celery.tools.errors import ToolError
from awp_celery.tools.files import keep_picture
from awp_celery.tools.types import Call, Scope, Tool, ToolResult, public_arguments

if TYPE_CHECKING:
    from mcp import types

    from awp_celery.tools.mcp_session import Session

_LISTING_SECONDS = 30
_LISTING_KEPT_SECONDS = 60


@dataclass(frozen=True, slots=True)
class _Listing:
    """A server's tools, which this process remembers for a while so that not every step asks again."""

    server: McpServer
    expires: float
    tools: Mapping[str, Tool]


_listings: dict[str, _Listing] = {}


def server_tools(scope: Scope, server_name: str) -> Mapping[str, Tool]:
    """The tools of a server, each under the name `<server>.<tool>`.

    Raises ToolError if the server is not set up or cannot be reached.
    """
    server = _server(scope, server_name)
    kept = _listings.get(server_name)
    if kept and kept.server == server and time.monotonic() < kept.expires:
        return kept.tools
    listed = [_tool(server_name, each) for each in _session(scope, server_name).list_tools(_LISTING_SECONDS)]
    tools = {tool.name: tool for tool in sorted(listed, key=lambda tool: tool.name)}
    _listings[server_name] = _Listing(server, time.monotonic() + _LISTING_KEPT_SECONDS, tools)
    return tools


def _server(scope: Scope, name: str) -> McpServer:
    """The settings of a server. From now on the attempt masks its headers and its environment as secrets."""
    server = scope.settings.mcp_servers.get(name)
    if server is None or bool(server.command) == bool(server.url):
        raise ToolError(
            503,
            f"The MCP server {name} is not set up. The operator gives mcp_servers.{name} a command or a url.",
        )
    headers = [value.get_secret_value() for value in server.headers.values()]
    tokens = [value.rpartition(" ")[2] for value in headers]  # This drops a scheme such as "Bearer".
    scope.secrets.mask([*headers, *tokens, *(value.get_secret_value() for value in server.env.values())])
    return server


def _session(scope: Scope, name: str) -> "Session":
    server = _server(scope, name)
    try:
        from awp_celery.tools.mcp_session import Session
    except ImportError:
        raise ToolError(
            503, f"The MCP server {name} needs `mcp` on the workers. {how_to_install('mcp')}"
        ) from None
    return scope.keep_open(f"mcp:{name}", lambda: Session(name, server, scope))


def _tool(server_name: str, listed: "types.Tool") -> Tool:
    def run(call: Call, args: Json) -> Any:
        session = _session(call.scope, server_name)
        answer = session.call_tool(listed.name, public_arguments(args), call.seconds_left)
        pictures = [
            keep_picture(call.scope.files, base64.b64decode(block.data))
            for block in answer.content
            if block.type == "image" and not answer.is_error
        ]
        return ToolResult(_data(answer), pictures=pictures) if pictures else _data(answer)

    hints = listed.annotations
    read_only = bool(hints and hints.read_only_hint)
    return Tool(
        f"{server_name}.{listed.name}",
        (listed.description or listed.title or listed.name).strip(),
        {"type": "object", "properties": {}, **listed.input_schema},
        run,
        repeatable=read_only or bool(hints and hints.idempotent_hint),
        read_only=read_only,
        fills_defaults=True,
    )


def _data(result: "types.CallToolResult") -> Any:
    """The data for a server's answer: its text, or its structured content if it has no text."""
    text = "\n".join(_text(block) for block in result.content if block.type != "image")
    if result.is_error:
        raise ToolError(500, text or "The tool failed, and gave no reason.")
    return text or result.structured_content


def _text(block: "types.ContentBlock") -> str:
    inner = getattr(block, "resource", block)
    if hasattr(inner, "text"):
        return str(inner.text)
    return str(block.uri) if block.type == "resource_link" else f"[{block.type} left out]"
