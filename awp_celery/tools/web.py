"""The tools `http.request` and `web.search`."""

import json
import re

from awp_celery.json_object import Json
from awp_celery.tools.content import as_utf8, fitting, is_binary
from awp_celery.tools.errors import ToolError
from awp_celery.tools.fetch import Request, Terms, fetch
from awp_celery.tools.search import search
from awp_celery.tools.secrets import MASKED_NOTE
from awp_celery.tools.types import Call, Tool, ToolResult, parameters

_BODY_CHARS = 100_000
_BODY_BYTES = 4 * _BODY_CHARS  # A character takes at most 4 bytes.
_METHODS = "GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS"


def _request(call: Call, args: Json) -> Json:
    scope = call.scope
    seconds = min(args["timeout"], call.seconds_left)
    terms = Terms(seconds, scope.interrupt, _BODY_BYTES, scope.settings.http_allowed_hosts)
    page = fetch(_outgoing(args), terms)
    data: Json = {"status_code": page.status, "headers": dict(page.headers)}
    if is_binary(page.content):
        return {**data, "binary": True, "body": ""}
    # Secrets are masked before the cut, which could halve one.
    text = scope.secrets.redact(page.text)
    body = fitting(text[:_BODY_CHARS], scope.settings.limits, data)
    if page.is_cut or len(body) < len(text):
        data["truncated"] = True
    data["body"] = body
    return data if text == page.text else ToolResult(data, note=MASKED_NOTE)


def _outgoing(args: Json) -> Request:
    method = args["method"].upper()
    if not re.fullmatch(_METHODS, method):
        raise ToolError(400, f"{method} is not a method that can be used. Choose from {_METHODS}.")
    headers = {
        name.lower(): value if isinstance(value, str) else json.dumps(value)
        for name, value in args.get("headers", {}).items()
        if value is not None
    }
    body = args.get("body")
    if not isinstance(body, str | None):
        body = json.dumps(body)
        headers.setdefault("content-type", "application/json")
    content = as_utf8(body) if body else None
    return Request(method, args["url"], headers, content)


def _changes_nothing(call: Call, args: Json) -> bool:
    return args.get("method", "GET").upper() in ("GET", "HEAD")


def _search(call: Call, args: Json) -> Json:
    results, in_language = search(call, args["query"], args["language"], int(args["max_results"]))
    data = {"results": results, "count": len(results), "query": args["query"]}
    if in_language:
        return data
    note = "The provider has no such `language`, so none was asked for. It takes a code, such as de or pt-BR."
    return ToolResult(data, note=note)


TOOLS: tuple[Tool, ...] = (
    Tool(
        "http.request",
        "Make an HTTP request.",
        parameters(
            ["url"],
            url={"type": "string"},
            method={"type": "string", "default": "GET"},
            headers={"type": "object"},
            body={"description": "Text, or an object to send as JSON"},
            timeout={"type": "number", "exclusiveMinimum": 0, "default": 30},
        ),
        _request,
        repeatable=_changes_nothing,
        seconds=120,
    ),
    Tool(
        "web.search",
        "Search the web.",
        parameters(
            ["query"],
            query={"type": "string"},
            max_results={"type": "integer", "minimum": 1, "default": 10},
            language={"type": "string", "default": "en"},
        ),
        _search,
        repeatable=True,
        read_only=True,
        seconds=15,
    ),
)
