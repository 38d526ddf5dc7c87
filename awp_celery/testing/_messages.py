"""The provider's side of Anthropic's Messages. It is a `_wire.Wire`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from awp_celery.json_object import Json
from awp_celery.testing._completion import THOUGHT, Completion, ToolUse
from awp_celery.testing._prompt import Piece, Prompt, as_parts, json_text, parsed, text_of
from awp_celery.testing._script import Answer, Call, Failure
from awp_celery.testing._wire import Events, Mark, halves, text_events

_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
    529: "overloaded_error",
}


def read(body: Json) -> Prompt:
    system: Json = {"role": "system", "content": body.get("system")}
    pieces: list[Piece] = []
    for place, message in enumerate([system, *body["messages"]]):
        for block in as_parts(message.get("content")):
            pieces += _pieces_of(place, message["role"], block)
            if pieces and block.get("cache_control"):
                pieces[-1] = replace(pieces[-1], cache_control=block["cache_control"])
    return Prompt(
        wire="messages",
        body=body,
        messages=body["messages"],
        pieces=pieces,
        cap=body.get("max_tokens"),
        schema=body.get("output_config", {}).get("format"),
        tool_schemas=[(tool["name"], tool.get("input_schema") or {}) for tool in body.get("tools") or ()],
    )


def _pieces_of(place: int, role: str, block: Json) -> Iterator[Piece]:
    match block["type"]:
        case "text":
            yield Piece(place, role, "text", block["text"])
        case "image":
            yield Piece(place, role, "picture", _url_of(block["source"]))
        case "thinking":
            yield Piece(place, role, "signed thought", block["thinking"], signature=block["signature"])
        case "tool_use":
            yield Piece(place, role, "call", json_text(block["input"]), block["id"], block["name"])
        case "tool_result":
            yield Piece(place, "tool", "result", text_of(block.get("content")), block["tool_use_id"])
            for part in as_parts(block.get("content")):
                if part["type"] == "image":
                    yield from _pieces_of(place, "tool", part)
        case "image_url":
            raise ValueError("a picture is a block of type image, not image_url")


def _url_of(source: Json) -> str:
    if source["type"] == "base64":
        return f"data:{source['media_type']};base64,{source['data']}"
    return str(source.get("url") or source["file_id"])


def reply(call: Call, completion: Completion, answer: Answer) -> Json:
    blocks: list[Json] = []
    if completion.thinking_tokens:
        blocks.append({"type": "thinking", "thinking": THOUGHT, "signature": completion.signature})
    if completion.text:
        blocks.append({"type": "text", "text": completion.text})
    for use in completion.tool_calls:
        arguments = parsed(use.arguments)
        # A call that was cut off still arrives with an object for its input.
        if completion.was_cut and not isinstance(arguments, dict):
            arguments = {}
        blocks.append(_tool_block(use, arguments))
    body = _envelope(call) | {"content": blocks, "stop_reason": _ending(completion)}
    if answer.usage:
        body["usage"] = _input_usage(call) | _output_usage(completion)
    return body


def events(call: Call, completion: Completion, answer: Answer) -> Events:
    begun: Json = _envelope(call) | {"content": [], "stop_reason": None}
    ended: Json = {
        "type": "message_delta",
        "delta": {"stop_reason": _ending(completion), "stop_sequence": None},
    }
    if answer.usage:
        begun["usage"] = _input_usage(call) | {"output_tokens": min(1, completion.tokens)}
        ended["usage"] = _output_usage(completion)
    yield {"type": "message_start", "message": begun}
    yield {"type": "ping"}
    for index, (empty_block, deltas) in enumerate(_streamed_blocks(completion, answer)):
        yield {"type": "content_block_start", "index": index, "content_block": empty_block}
        for delta in deltas:
            is_mark = isinstance(delta, Mark)
            yield delta if is_mark else {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    yield Mark.ALL_SAID
    yield ended
    yield {"type": "message_stop"}


def _streamed_blocks(completion: Completion, answer: Answer) -> Iterator[tuple[Json, Iterable[Json | Mark]]]:
    """Each block as it starts, and the deltas that fill it."""
    if completion.thinking_tokens:
        thought = {"type": "thinking_delta", "thinking": THOUGHT}
        signature = {"type": "signature_delta", "signature": completion.signature}
        yield {"type": "thinking", "thinking": "", "signature": ""}, [thought, signature]
    if completion.text:
        deltas = text_events(completion.text, answer, lambda text: {"type": "text_delta", "text": text})
        yield {"type": "text", "text": ""}, deltas
    for use in completion.tool_calls:
        arguments = [{"type": "input_json_delta", "partial_json": half} for half in halves(use.arguments)]
        yield _tool_block(use, {}), arguments


def error_event(failure: Failure) -> Json:
    usual_type = "api_error" if failure.status >= 500 else "invalid_request_error"
    error_type = failure.code or _ERROR_TYPES.get(failure.status, usual_type)
    return {"type": "error", "error": {"type": error_type, "message": failure.message}}


def _envelope(call: Call) -> Json:
    return {"id": f"msg_{call._reply_id}", "type": "message", "role": "assistant", "model": call.model}


def _tool_block(use: ToolUse, arguments: object) -> Json:
    return {"type": "tool_use", "id": use.id, "name": use.name, "input": arguments}


def _ending(completion: Completion) -> str:
    if completion.was_cut:
        return "max_tokens"
    return "tool_use" if completion.tool_calls else "end_turn"


def _input_usage(call: Call) -> Json:
    return {
        "input_tokens": call.input_tokens - call.cache_read_tokens - call.cache_write_tokens,
        "cache_read_input_tokens": call.cache_read_tokens,
        "cache_creation_input_tokens": call.cache_write_tokens,
    }


def _output_usage(completion: Completion) -> Json:
    usage: Json = {"output_tokens": completion.tokens}
    if completion.thinking_tokens:
        usage["output_tokens_details"] = {"thinking_tokens": completion.thinking_tokens}
    return usage
