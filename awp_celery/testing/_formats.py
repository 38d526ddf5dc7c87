"""The provider's side of the OpenAI and Anthropic formats: read a request, bill it, write the reply."""

import json
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from awp_celery.json_object import Json
from awp_celery.testing import _tokens
from awp_celery.testing._script import Answer, Call, Failure

_TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


@dataclass(frozen=True)
class Completion:
    """An answer after the output cap has been applied."""

    text: str
    # Each is a tool's name and its arguments as text.
    tool_calls: list[tuple[str, str]]
    tokens: int
    was_cut: bool


def read_call(body: Json, headers: dict[str, str], hung_up: Callable[[], bool]) -> Call:
    messages = body["messages"]
    turns = _turns(body)
    return Call(
        model=body["model"],
        messages=messages,
        system="\n\n".join(text for role, text in turns if role in ("system", "developer")),
        prompt=next((text for role, text in turns if role == "user"), ""),
        text="\n\n".join(text for _, text in turns),
        tools=[tool.get("function", tool)["name"] for tool in body.get("tools", ())],
        tool_results=[_parsed(text) for role, text in turns if role == "tool"],
        max_tokens=body.get("max_completion_tokens", body.get("max_tokens")),
        body=body,
        headers=headers,
        received_at=time.time(),
        _hung_up=hung_up,
    )


def _turns(body: Json) -> list[tuple[str, str]]:
    """The role and the text of each turn of a request in either format. Each tool's result is a turn of its own."""
    turns = []
    if "system" in body:
        turns.append(("system", _text(body["system"])))
    for message in body["messages"]:
        for block in _blocks_of(message, "tool_result"):
            turns.append(("tool", _text(block.get("content"))))
        text = _text(message.get("content"))
        if text or message["role"] == "tool":
            turns.append((message["role"], text))
    return turns


def objection(call: Call, anthropic: bool) -> Failure | None:
    """What a real provider would refuse in this request."""
    called_earlier = [name for name, _ in _earlier_tool_calls(call)]
    for name in [*call.tools, *called_earlier]:
        if not _TOOL_NAME.fullmatch(name):
            return Failure(400, f"Tool name {name!r} does not match ^{_TOOL_NAME.pattern}$.")
    if call.max_tokens is None:
        return Failure(400, "max_tokens is required.") if anthropic else None
    if not isinstance(call.max_tokens, int) or call.max_tokens < 1:
        return Failure(400, "max_tokens must be an integer of at least 1.")
    return None


def prompt_tokens(call: Call) -> int:
    body = call.body
    schema = body.get("response_format", {}).get("json_schema") or body.get("output_config", {}).get("format")
    texts = [call.text]
    texts += [_json_text(part) for part in (body.get("tools"), schema) if part]
    texts += [name + arguments for name, arguments in _earlier_tool_calls(call)]
    return _tokens.PER_REQUEST + _tokens.PER_MESSAGE * len(call.messages) + sum(map(_tokens.count, texts))


def complete(answer: Answer, cap: int | None) -> Completion:
    """Count an answer's tokens, and cut it off where a model would have met the output cap."""
    text = _json_text(answer.content)
    calls = [(name.replace(".", "_"), _json_text(arguments)) for name, arguments in answer.tool_calls]
    counted = _tokens.count(text) + sum(_tokens.count(name + arguments) for name, arguments in calls)
    wanted = counted if answer.output_tokens is None else answer.output_tokens
    if cap is None or wanted <= cap:
        return Completion(text, calls, wanted, was_cut=False)
    # An answer that declares its own length keeps the same share of its text as the cap is of that length.
    room = counted * cap // wanted
    kept_text = _tokens.cut(text, room)
    room -= _tokens.count(text)
    started = []
    for name, arguments in calls:
        room_for_arguments = room - _tokens.count(name)
        if room_for_arguments > 0:
            started.append((name, _tokens.cut(arguments, room_for_arguments)))
        room -= _tokens.count(name + arguments)
    return Completion(kept_text, started, cap, was_cut=True)


def openai_reply(call: Call, completion: Completion) -> Json:
    message: Json = {"role": "assistant", "content": completion.text}
    if completion.tool_calls:
        message["content"] = completion.text or None
        message["tool_calls"] = [
            {"id": _call_id(call, index), "type": "function", "function": {"name": name, "arguments": text}}
            for index, (name, text) in enumerate(completion.tool_calls)
        ]
    ending = "tool_calls" if completion.tool_calls else "stop"
    if completion.was_cut:
        ending = "length"
    return {
        "id": "chatcmpl-scripted",
        "object": "chat.completion",
        "created": int(call.received_at),
        "model": call.model,
        "choices": [{"index": 0, "message": message, "finish_reason": ending}],
        "usage": {
            "prompt_tokens": call.input_tokens,
            "completion_tokens": call.output_tokens,
            "total_tokens": call.tokens,
        },
    }


def anthropic_reply(call: Call, completion: Completion) -> Json:
    blocks: list[Json] = []
    if completion.text:
        blocks.append({"type": "text", "text": completion.text})
    for index, (name, text) in enumerate(completion.tool_calls):
        blocks.append({"type": "tool_use", "id": _call_id(call, index), "name": name, "input": _parsed(text)})
    ending = "tool_use" if completion.tool_calls else "end_turn"
    if completion.was_cut:
        ending = "max_tokens"
    return {
        "id": "msg_scripted",
        "type": "message",
        "role": "assistant",
        "model": call.model,
        "content": blocks,
        "stop_reason": ending,
        "usage": {"input_tokens": call.input_tokens, "output_tokens": call.output_tokens},
    }


def error_reply(failure: Failure, anthropic: bool) -> Json:
    usual_kind = "api_error" if failure.status >= 500 else "invalid_request_error"
    # Inside a 200, the code is the only place left for the status.
    code = failure.status if failure.inside_200 else failure.code
    error = {"message": failure.message, "type": failure.code or usual_kind, "code": code}
    return {"type": "error", "error": error} if anthropic else {"error": error}


def _call_id(call: Call, index: int) -> str:
    return f"call_{len(call.messages)}_{index}"


def _earlier_tool_calls(call: Call) -> list[tuple[str, str]]:
    calls = []
    for message in call.messages:
        for tool_call in message.get("tool_calls") or ():
            calls.append((tool_call["function"]["name"], tool_call["function"]["arguments"]))
        for block in _blocks_of(message, "tool_use"):
            calls.append((block["name"], _json_text(block["input"])))
    return calls


def _blocks_of(message: Json, block_type: str) -> list[Json]:
    """A message's content blocks of one type. A message whose content is plain text has none."""
    content = message.get("content")
    if not isinstance(content, list):
        return []
    return [block for block in content if block["type"] == block_type]


def _text(content: str | list[Json] | None) -> str:
    if isinstance(content, list):
        return "\n\n".join(block["text"] for block in content if block["type"] == "text")
    return content or ""


def _json_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text
