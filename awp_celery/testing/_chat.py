"""The provider's side of OpenAI's Chat Completions. It is a `_wire.Wire`."""

from collections.abc import Iterator

from awp_celery.json_object import Json
from awp_celery.testing._completion import THOUGHT, Completion, ToolUse
from awp_celery.testing._prompt import Piece, Prompt, as_parts, text_of
from awp_celery.testing._script import Answer, Call, Failure
from awp_celery.testing._wire import Events, Mark, error_of, halves, text_events


def read(body: Json) -> Prompt:
    messages = body["messages"]
    functions = [tool.get("function", tool) for tool in body.get("tools") or ()]
    return Prompt(
        wire="chat",
        body=body,
        messages=messages,
        pieces=[piece for place, message in enumerate(messages) for piece in pieces_of(place, message)],
        cap=body.get("max_completion_tokens", body.get("max_tokens")),
        schema=body.get("response_format", {}).get("json_schema"),
        tool_schemas=[(function["name"], function.get("parameters") or {}) for function in functions],
    )


def pieces_of(place: int, message: Json) -> Iterator[Piece]:
    role = message["role"]
    content = message.get("content")
    if thought := message.get("reasoning_content"):
        yield Piece(place, role, "thought", thought)
    if role == "tool":
        yield Piece(place, role, "result", text_of(content), call_id=message.get("tool_call_id", ""))
    for part in as_parts(content):
        if part["type"] == "image_url":
            yield Piece(place, role, "picture", part["image_url"]["url"])
        elif part["type"] == "text" and role != "tool":
            yield Piece(place, role, "text", part["text"])
    for call in message.get("tool_calls") or ():
        function = call["function"]
        yield Piece(place, role, "call", function["arguments"], call.get("id", ""), function["name"])


def reply(call: Call, completion: Completion, answer: Answer) -> Json:
    message: Json = {"role": "assistant", "content": completion.text}
    if completion.thinking_tokens:
        message["reasoning_content"] = THOUGHT
    if completion.tool_calls:
        message["content"] = completion.text or None
        message["tool_calls"] = [tool_call(use) for use in completion.tool_calls]
    body = _envelope(call, "chat.completion")
    body["choices"] = [{"index": 0, "message": message, "finish_reason": _ending(completion)}]
    if answer.usage:
        body["usage"] = _usage(call, completion)
    return body


def events(call: Call, completion: Completion, answer: Answer) -> Events:
    envelope = _envelope(call, "chat.completion.chunk")

    def chunk(delta: Json, ending: str | None = None) -> Json:
        return envelope | {"choices": [{"index": 0, "delta": delta, "finish_reason": ending}]}

    has_only_calls = completion.tool_calls and not completion.text
    yield chunk({"role": "assistant", "content": None if has_only_calls else ""})
    if completion.thinking_tokens:
        yield chunk({"reasoning_content": THOUGHT})
    yield from text_events(completion.text, answer, lambda text: chunk({"content": text}))
    for index, use in enumerate(completion.tool_calls):
        yield chunk({"tool_calls": [{"index": index, **tool_call(use._replace(arguments=""))}]})
        for half in halves(use.arguments):
            yield chunk({"tool_calls": [{"index": index, "function": {"arguments": half}}]})
    yield Mark.ALL_SAID
    yield chunk({}, _ending(completion))
    options = call.body.get("stream_options") or {}
    if answer.usage and options.get("include_usage"):
        yield envelope | {"choices": [], "usage": _usage(call, completion)}
    yield Mark.DONE


def error_event(failure: Failure) -> Json:
    return {"error": error_of(failure, inside_200=True)}


def tool_call(use: ToolUse) -> Json:
    return {"id": use.id, "type": "function", "function": {"name": use.name, "arguments": use.arguments}}


def _envelope(call: Call, kind: str) -> Json:
    return {
        "id": f"chatcmpl-{call._reply_id}",
        "object": kind,
        "created": int(call.received_at),
        "model": call.model,
    }


def _ending(completion: Completion) -> str:
    if completion.was_cut:
        return "length"
    return "tool_calls" if completion.tool_calls else "stop"


def _usage(call: Call, completion: Completion) -> Json:
    usage: Json = {
        "prompt_tokens": call.input_tokens,
        "completion_tokens": call.output_tokens,
        "total_tokens": call.tokens,
    }
    if completion.thinking_tokens:
        usage["completion_tokens_details"] = {"reasoning_tokens": completion.thinking_tokens}
    return usage
