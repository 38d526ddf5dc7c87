"""The tools of the MCP servers in the operator's settings."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from awp_celery.errors import how_to_install
from awp_celery.json_object import Json
from awp_celery.settings import McpServer
from awp_celery.tools.errors import ToolError
from awp_celery.tools.mcp_results import result_of
from awp_celery.tools.secret_names import secrets_in
from awp_celery.tools.types import Call, Scope, Tool, public_arguments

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
    """The settings of a server. From now on the attempt masks the secrets among them."""
    server = scope.settings.mcp_servers.get(name)
    if server is None or bool(server.command) == bool(server.url):
        raise ToolError(
            503,
            f"The MCP server {name} is not set up. The operator gives mcp_servers.{name} a command or a url.",
        )
    for entry, value in (*server.env.items(), *server.headers.items()):
        if entry in server.secrets:
            scope.secrets.mask(secrets_in(entry, value.get_secret_value(), declared=True))
        elif entry not in server.not_secrets:
            explanation = (
                f"{entry} of the MCP server {name} seems to hold a secret, so it is masked. "
                f"If it holds none, list it in mcp_servers.{name}.not_secrets."
            )
            scope.secrets.mask(secrets_in(entry, value.get_secret_value()), explanation)
    scope.secrets.mask(_secrets_in_address(server))
    return server


def _secrets_in_address(server: McpServer) -> Iterator[str]:
    """What is a secret in a server's URL or command, by its name or its place."""
    yield from secrets_in("url", server.url or "")
    for before, word in pairwise(server.command):
        is_flags_value = before.startswith("--") and "=" not in before and not word.startswith("-")
        yield from secrets_in(before if is_flags_value else "", word)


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
        answer = session.call_tool(listed, public_arguments(args), call.seconds_left)
        return result_of(answer, call.scope.files)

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
