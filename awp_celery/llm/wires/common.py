"""What the OpenAI and Anthropic formats share, and the three functions that a wire format's module has."""

from typing import Any, NamedTuple, Protocol

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Reply, Request, StoredToolCall, Usage, Wire
from awp_celery.llm.wires.tool_names import ToolNames

JSON_HINT = "Give your final answer as one JSON object."
# The values of `tool_choice` that are not a tool's name.
TOOL_MODES = ("auto", "none", "required")
# This stands in for an empty turn. Providers refuse one, yet models do give such turns.
EMPTY = "(empty)"

# Format 1 named a wire after its provider.
_FORMAT1_WIRES = {"openai": "chat", "anthropic": "messages"}
# A reported count this large is taken for nonsense.
_IMPOSSIBLE_TOKENS = 2**40


class WireFormat(Protocol):
    """The module of one wire format."""

    def build(
        self, route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]
    ) -> Json:
        """Write a request's body, with `cap` as its output cap and without the parameters in `refused`."""

    def read_usage(self, payload: Json) -> Usage | None:
        """Read the bill from a response's body, be it a reply or an error. Give None if it has no usable one."""

    def read_reply(self, payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
        """Read the reply from a response's body. A body of the wrong shape raises whatever it leads to."""


class RawToolCall(NamedTuple):
    """A tool call as a provider sent it. Its id and its arguments may be missing, or of any type."""

    id: object
    name: str
    arguments: object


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
    prompts = (message["content"] for message in messages if message["role"] in ("system", "user"))
    return any("JSON" in text or "json" in text for text in prompts)


def object_schema(parameters: Json) -> Json:
    """A tool's parameter schema, with the two keywords that providers insist on."""
    return {"type": "object", "properties": {}} | parameters


def neutral_tool_calls(request: Request, calls: list[RawToolCall]) -> list[StoredToolCall]:
    """Put a reply's tool calls in our own form. An id that is missing or used before is made from the position."""
    used_ids: set[str] = set()
    for message in request.messages:
        for earlier in message.get("tool_calls", ()):
            used_ids.add(earlier["id"])
    neutral: list[StoredToolCall] = []
    for index, (call_id, name, arguments) in enumerate(calls):
        if not isinstance(name, str):
            raise TypeError("a tool call has no name")
        if not isinstance(call_id, str) or not call_id or call_id in used_ids:
            call_id = f"call_{len(request.messages)}_{index}"
            while call_id in used_ids:
                call_id += "x"
        used_ids.add(call_id)
        neutral.append({"id": call_id, "name": name, "arguments": _arguments_text(arguments)})
    return neutral


def _arguments_text(arguments: object) -> str:
    if arguments is None or arguments == "":
        return "{}"
    return arguments if isinstance(arguments, str) else strict_json.dumps(arguments)


def assistant_message(
    text: str, calls: list[StoredToolCall], wire: Wire, reasoning: object, usage: Usage | None
) -> ChatMessage:
    message: ChatMessage = {"role": "assistant", "content": text}
    if calls:
        message["tool_calls"] = calls
    # Only a tool loop needs its reasoning back. It may be sealed or summarised, so that its size
    # says little about what it will be billed; this turn's output is the most it can come to.
    if calls and reasoning:
        most_tokens = usage.output_tokens if usage else 0
        message["reasoning"] = {"wire": wire, "data": reasoning, "tokens": most_tokens}
    return message


def reasoning_for(wire: Wire, message: ChatMessage) -> Any:
    """The reasoning to send back with a message, or None if it has none that came in this wire format."""
    reasoning = message.get("reasoning")
    if reasoning and _FORMAT1_WIRES.get(reasoning["wire"], reasoning["wire"]) == wire:
        return reasoning["data"]
    return None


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
