"""What the three formats share, and the three functions that a wire format's module has."""

import hashlib
import re
from typing import Any, Protocol

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Reply, Request, Usage
from awp_celery.llm.wires.tool_names import ToolNames

JSON_HINT = "Give your final answer as one JSON object."
# The values of `tool_choice` that are not a tool's name.
TOOL_MODES = ("auto", "none", "required")
# This stands in for an empty turn. Providers refuse one, yet models do give such turns.
EMPTY = "(empty)"

# Format 1 named a wire after its provider.
_FORMAT1_WIRES = {"openai": "chat", "anthropic": "messages"}
_PORTABLE_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")
_ID_DIGEST_LENGTH = 16
# A reported count this large is taken for nonsense.
_IMPOSSIBLE_TOKENS = 2**40


class WireFormat(Protocol):
    """The module of one wire format."""

    def build(
        self, route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]
    ) -> Json:
        """Write a request's body, with `cap` as its output cap and without what is in `refused`.

        The request has been through `parameters.fit`.
        """

    def read_usage(self, payload: Json) -> Usage | None:
        """Read the bill from a response's body, be it a reply or an error. Give None if it has no usable one."""

    def read_reply(
        self, route: Route, payload: Json, request: Request, names: ToolNames, usage: Usage | None
    ) -> Reply:
        """Read the reply from a response's body. A body of the wrong shape raises whatever it leads to."""


def asks_for_cache(route: Route, request: Request) -> bool:
    """Whether the request asks the provider to cache some of its prompt, which is billed above plain input."""
    if not (request.sent_again and route.facts.caches_when_asked and route.traits.takes_cache_control):
        return False
    if route.wire == "responses":
        return False
    return request.sent_again.conversation or not keeps_text_plain(route)


def keeps_text_plain(route: Route) -> bool:
    """Whether a text must go as one string. Users' own servers and scripted tests behind LLM_BASE_URL rely on that."""
    return route.url_variable == "LLM_BASE_URL"


def forces_a_tool(request: Request) -> bool:
    return request.tool_choice not in (None, "", "auto", "none")


def parts_of(message: ChatMessage) -> list[Json]:
    return message.get("parts") or [{"type": "text", "text": message["content"]}]


def with_json_hint(request: Request) -> tuple[ChatMessage, ...]:
    """The request's messages, with a sentence that asks for JSON if that is wanted and no prompt says so.

    OpenAI's JSON mode refuses a prompt that never says JSON, and elsewhere the words are all there is.
    """
    messages = request.messages
    if not request.wants_json or _mentions_json(messages):
        return messages
    if messages and messages[0]["role"] == "system":
        system = messages[0]["content"]
        return ({"role": "system", "content": f"{system}\n\n{JSON_HINT}"}, *messages[1:])
    return ({"role": "system", "content": JSON_HINT}, *messages)


def _mentions_json(messages: tuple[ChatMessage, ...]) -> bool:
    """Only the messages before the first reply count, so that a later one cannot change how the prompt begins."""
    for message in messages:
        if message["role"] not in ("system", "user"):
            break
        if "JSON" in message["content"] or "json" in message["content"]:
            return True
    return False


def portable_id(call_id: str) -> str:
    """A tool call's id in a form that every provider takes. One that another provider made may be too long or odd."""
    if _PORTABLE_ID.fullmatch(call_id):
        return call_id
    return "call_" + hashlib.sha256(call_id.encode(errors="replace")).hexdigest()[:_ID_DIGEST_LENGTH]


def reasoner(route: Route) -> str:
    """Who can read the reasoning that comes by this route. The address is no part of it, since workers' may differ."""
    return f"{route.provider}:{route.model}"


def reasoning_for(route: Route, message: ChatMessage) -> Any:
    """The reasoning to send back with a message, or None if it has none that this route's model can read."""
    reasoning = message.get("reasoning")
    if not reasoning or _FORMAT1_WIRES.get(reasoning["wire"], reasoning["wire"]) != route.wire:
        return None
    is_another_models = "made_by" in reasoning and reasoning["made_by"] != reasoner(route)
    return None if is_another_models else reasoning["data"]


def is_signed(message: ChatMessage) -> bool:
    """Whether a message has sealed reasoning, which a provider may refuse once anything before it has changed."""
    if "reasoning" not in message:
        return False
    data = message["reasoning"]["data"]
    is_plain_text = isinstance(data, dict) and all(isinstance(value, str) for value in data.values())
    return not is_plain_text


def token_count(source: object, key: str) -> int | None:
    """Read a count from a provider's object, or give None if it is missing or is no plausible count."""
    if not isinstance(source, dict):
        return None
    value = source.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return int(value) if 0 <= value < _IMPOSSIBLE_TOKENS else None


def present(**parameters: object) -> Json:
    """The parameters that are not None."""
    return {name: value for name, value in parameters.items() if value is not None}


def without_refused(optional: Json, refused: frozenset[str]) -> Json:
    return {name: value for name, value in optional.items() if name not in refused}
