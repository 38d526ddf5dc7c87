"""What the OpenAI and Anthropic formats share."""

from typing import Any

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.routing import Wire
from awp_celery.llm.types import ChatMessage, Request, Usage

JSON_HINT = "Give your final answer as one JSON object."
TOOL_MODES = ("auto", "none", "required")
# Providers refuse a turn with nothing in it, yet models do give such turns.
EMPTY = "(empty)"


def with_json_hint(request: Request) -> tuple[ChatMessage, ...]:
    """OpenAI's JSON mode refuses a prompt that never says JSON, and elsewhere the words are all there is."""
    messages = request.messages
    if request.schema is None and not request.json:
        return messages
    if any(
        "JSON" in m["content"] or "json" in m["content"] for m in messages if m["role"] in ("system", "user")
    ):
        return messages
    if messages and messages[0]["role"] == "system":
        return ({"role": "system", "content": f"{messages[0]['content']}\n\n{JSON_HINT}"}, *messages[1:])
    return ({"role": "system", "content": JSON_HINT}, *messages)


def object_schema(parameters: Json) -> Json:
    return {"type": "object", "properties": {}} | parameters


def neutral_tool_calls(request: Request, calls: list[tuple[object, str, object]]) -> list[Json]:
    """From (id, name, arguments). An id that is missing or used before is made from the call's position."""
    used = {call["id"] for message in request.messages for call in message.get("tool_calls", ())}
    neutral = []
    for index, (call_id, name, arguments) in enumerate(calls):
        if not isinstance(name, str):
            raise TypeError("a tool call has no name")
        if not isinstance(call_id, str) or not call_id or call_id in used:
            call_id = f"call_{len(request.messages)}_{index}"
            while call_id in used:
                call_id += "x"
        used.add(call_id)
        if arguments is None or arguments == "":
            arguments = {}
        text = arguments if isinstance(arguments, str) else strict_json.dumps(arguments)
        neutral.append({"id": call_id, "name": name, "arguments": text})
    return neutral


def assistant_message(
    text: str, calls: list[Json], wire: Wire, reasoning: object, usage: Usage | None
) -> ChatMessage:
    message: ChatMessage = {"role": "assistant", "content": text}
    if calls:
        message["tool_calls"] = calls
        # Only a tool loop needs its reasoning back. It may be sealed or summarised, so that its size
        # says little about what it will be billed; this turn's output is the most it can come to.
        if reasoning:
            message["reasoning"] = {
                "wire": wire,
                "data": reasoning,
                "tokens": usage.output_tokens if usage else 0,
            }
    return message


def reasoning_for(wire: Wire, message: ChatMessage) -> Any:
    reasoning = message.get("reasoning")
    return reasoning["data"] if reasoning and reasoning["wire"] == wire else None


def token_count(source: object, key: str) -> int | None:
    value = source.get(key) if isinstance(source, dict) else None
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 2**40:
        return int(value)
    return None


def present(**parameters: object) -> Json:
    return {name: value for name, value in parameters.items() if value is not None}
