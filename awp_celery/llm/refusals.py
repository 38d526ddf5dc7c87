"""Remembers, for this process, the optional parameters that a model has refused.

No table knows every server. When a 400 names a parameter that the call can do without, later
calls to that model leave it out.
"""

import re

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Request

# By parameter: the words by which an error blames it. The first match wins, so that a schema gives way to plain
# JSON mode before that is dropped too.
_BLAMED_BY = {
    name: re.compile(pattern)
    for name, pattern in {
        "max_tokens": r"max_tokens.{0,200}\buse .?max_completion_tokens",
        "temperature": r"\btemperature\b",
        "top_p": r"\btop_p\b",
        "reasoning_effort": r"reasoning.effort|does not support thinking",
        "effort": r"\beffort\b",
        "parallel_tool_calls": r"parallel_tool_calls",
        "service_tier": r"service.tier",
        "tool_choice": r"tool_choice",
        "json_schema": r"response.format|json.schema|output_config|output.format|structured.output|grammar",
        "response_format": r"response.format|json.object|json mode",
    }.items()
}

# By URL and model: the parameters that it has refused.
_refused: dict[tuple[str, str], frozenset[str]] = {}


def refused_by(route: Route, request: Request) -> frozenset[str]:
    return _refused.get((route.url, route.wire_model), frozenset())


def learn(route: Route, request: Request, body: Json, complaint: str) -> str | None:
    """Note and return the parameter of `body` that the complaint blames, if there is one."""
    sent = _parameters_in(route, body)
    complaint = complaint.lower()
    for name, words in _BLAMED_BY.items():
        if name in sent and words.search(complaint):
            _refused[route.url, route.wire_model] = refused_by(route, request) | {name}
            return f"without {name}"
    return None


def _parameters_in(route: Route, body: Json) -> set[str]:
    """The names of what the body sent, as `_BLAMED_BY` spells them."""
    output_config = body.get("output_config", {})
    sent = {*body, *output_config}
    if "format" in output_config or "json_schema" in body.get("response_format", ()):
        sent.add("json_schema")
    if route.wire == "messages":
        sent.remove("max_tokens")  # That format has no other field for the output cap.
    return sent
