"""The page of HTTP routes, from the OpenAPI document."""

import json
from collections.abc import Iterator
from typing import Any

from awp_celery.web.app import routed_app
from docs.generator.json_types import described_type
from docs.generator.markdown import code, link, table, written

_INTRODUCTION = """# HTTP routes

```sh
curl localhost:8000/v1/runs -H "Authorization: Bearer $TOKEN" -H 'content-type: application/json' \\
  -d '{"workflow": "review", "task": "Adopt a monorepo", "run_id": "proposal-7"}'
curl 'localhost:8000/v1/runs/proposal-7/result?wait=60' -H "Authorization: Bearer $TOKEN"
```

[`awp-celery serve`](commands.md#serve) serves these routes, and describes them at `/openapi.json`.

A *scope* is a right that a token is given by [`token create`](commands.md#token-create). Each route needs one, and no
scope includes another. The value of the server's `AWP_API_TOKEN` is a token with every scope."""

_ERRORS = """## Errors

The body of an error is a [`Problem`](#problem).

| Status | Meaning |
|---|---|
| 400, 422 | The request is not well formed, or a value in it cannot be used. |
| 401 | The token is missing, unknown or revoked. |
| 403 | The token lacks the scope, or the request names a tenant or a workflow that is not the token's. |
| 404 | There is no such run, file or deployed workflow. A run that the token may not see gets this too. |
| 409 | The run's state forbids the request, its id is taken, or a later release wrote it. |
| 413 | The body, or something in it, is over a [size limit](settings.md#limits). |
| 503 | Redis is not available. |"""

# FastAPI's words for a reply that the route does not describe.
_UNDESCRIBED = "Successful Response"
_GROUPS = ("Starting and steering runs", "Reading runs", "Waits and spend", "The server")
_NOT_OURS = ("HTTPValidationError", "ValidationError")


def pages() -> dict[str, str]:
    document = routed_app().openapi()
    groups: dict[str, dict[str, Any]] = {title: {} for title in _GROUPS}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            groups[_group_of(method, path)][f"{method.upper()} {path}"] = operation
    scopes = (
        [link(code(route), route), code(operation["x-scope"]) if "x-scope" in operation else "none"]
        for routes in groups.values()
        for route, operation in routes.items()
    )
    parts = [_INTRODUCTION, table(("Route", "Scope"), scopes), _ERRORS]
    for title, routes in groups.items():
        parts.append(f"## {title}")
        for route, operation in routes.items():
            parts += _described(route, operation)
    parts.append("## Bodies and replies")
    for name, schema in document["components"]["schemas"].items():
        if name not in _NOT_OURS:
            parts += _shape(name, schema)
    return {"routes.md": "\n\n".join(parts)}


def _group_of(method: str, path: str) -> str:
    steering, reading, waits_and_spend, server = _GROUPS
    if path.startswith("/v1/runs"):
        return reading if method == "get" else steering
    return waits_and_spend if path.startswith(("/v1/waits", "/v1/spend")) else server


def _described(route: str, operation: dict[str, Any]) -> Iterator[str]:
    yield f"### {code(route)}"
    yield written(operation.get("description"))
    facts = [f"- Scope: {code(operation['x-scope'])}"] if "x-scope" in operation else []
    if body := operation.get("requestBody"):
        optional = "" if body.get("required") else ", which may be left out"
        facts.append(f"- Body: {_content(body)}{optional}")
    for status, reply in operation["responses"].items():
        if status.startswith("2"):
            note = "" if reply["description"] == _UNDESCRIBED else f". {reply['description']}"
            facts.append(f"- Reply {status}: {_content(reply)}{note}")
    yield "\n".join(facts)
    if parameters := operation.get("parameters"):
        rows = (
            [code(each["name"]), each["in"], described_type(each["schema"]), _meaning(each, each["schema"])]
            for each in parameters
        )
        yield table(("Parameter", "In", "Type", "Meaning"), rows)


def _content(message: dict[str, Any]) -> str:
    for media_type, content in message.get("content", {}).items():
        return described_type(content["schema"]) if media_type == "application/json" else code(media_type)
    return "no body"


def _shape(name: str, schema: dict[str, Any]) -> Iterator[str]:
    yield f"### {code(name)}"
    if not schema.get("description", f"{name}(").startswith(f"{name}("):
        yield schema["description"]
    is_request = schema.get("additionalProperties") is False
    rows = []
    for key, value in schema["properties"].items():
        required = " It is required." if is_request and key in schema.get("required", ()) else ""
        rows.append(
            [code(key), described_type(value), _meaning(value, value if is_request else {}) + required]
        )
    yield table(("Field", "Type", "Meaning"), rows)


def _meaning(described: dict[str, Any], schema: dict[str, Any]) -> str:
    default = schema.get("default")
    note = "" if default in (None, {}) else f" The default is {code(json.dumps(default))}."
    return written(described.get("description")) + note
