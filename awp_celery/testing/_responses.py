"""The provider's side of OpenAI's Responses, with no stored state. It is a `_wire.Wire`."""

from http import HTTPStatus

from awp_celery.json_object import Json
from awp_celery.testing import _chat
from awp_celery.testing._completion import THOUGHT, Completion, ToolUse
from awp_celery.testing._prompt import Piece, Prompt, text_of
from awp_celery.testing._script import Answer, Call, Failure
from awp_celery.testing._wire import Events, Mark, halves, text_events


def items_of(body: Json) -> list[Json]:
    """A request's input as a list of items, which plain text is short for."""
    given = body["input"]
    return [{"role": "user", "content": given}] if isinstance(given, str) else given


def type_of(item: Json) -> str:
    return item.get("type") or ("message" if "role" in item else "item_reference")


def read(body: Json) -> Prompt:
    """Read a request. Its messages take Chat Completions' shape, so that one script serves both wires."""
    items = items_of(body)
    if body.get("instructions"):
        items = [{"role": "system", "content": body["instructions"]}, *items]
    messages: list[Json] = []
    pieces: list[Piece] = []
    for place, item in enumerate(items):
        if type_of(item) == "reasoning" and item.get("encrypted_content"):
            signature = item["encrypted_content"]
            pieces.append(Piece(place, "assistant", "signed thought", THOUGHT, signature=signature))
        elif message := _as_message(item):
            pieces += _chat.pieces_of(place, message)
            _append(messages, message)
    text_format = (body.get("text") or {}).get("format") or {}
    functions = [tool for tool in body.get("tools") or () if tool["type"] == "function"]
    return Prompt(
        wire="responses",
        body=body,
        messages=messages,
        pieces=pieces,
        cap=body.get("max_output_tokens"),
        schema=text_format if "schema" in text_format else None,
        tool_schemas=[(function["name"], function.get("parameters") or {}) for function in functions],
    )


def _as_message(item: Json) -> Json | None:
    match type_of(item):
        case "message":
            role = "system" if item["role"] == "developer" else item["role"]
            return {"role": role, "content": _as_content(item["content"], role)}
        case "function_call":
            use = ToolUse(item["call_id"], item["name"], item["arguments"])
            return {"role": "assistant", "content": None, "tool_calls": [_chat.tool_call(use)]}
        case "function_call_output":
            content = _as_content(item["output"], "tool")
            return {"role": "tool", "tool_call_id": item["call_id"], "content": content}
    return None


def _as_content(content: str | list[Json], role: str) -> str | list[Json]:
    if isinstance(content, str):
        return content
    parts = [_as_part(part, role) for part in content]
    return text_of(parts) if all(part["type"] == "text" for part in parts) else parts


def _as_part(part: Json, role: str) -> Json:
    if part["type"] == ("output_text" if role == "assistant" else "input_text"):
        return {"type": "text", "text": part["text"]}
    if part["type"] == "input_image":
        url = part.get("image_url") or part["file_id"]
        if not isinstance(url, str):
            raise TypeError("image_url must be a string")
        return {"type": "image_url", "image_url": {"url": url}}
    if part["type"] in ("text", "image_url", "input_text", "output_text"):
        raise ValueError(f"a message from the {role} cannot have a part of type {part['type']}")
    return part


def _append(messages: list[Json], message: Json) -> None:
    """Add a message. A tool call joins the assistant's turn that it belongs to."""
    if "tool_calls" in message and messages and messages[-1]["role"] == "assistant":
        messages[-1].setdefault("tool_calls", []).extend(message["tool_calls"])
    else:
        messages.append(message)


def reply(call: Call, completion: Completion, answer: Answer) -> Json:
    body: Json = {
        "id": f"resp_{call._reply_id}",
        "object": "response",
        "created_at": int(call.received_at),
        "model": call.model,
        "status": "incomplete" if completion.was_cut else "completed",
        "incomplete_details": {"reason": "max_output_tokens"} if completion.was_cut else None,
        "error": None,
        "output": _output(call, completion),
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
    }
    if answer.usage:
        body["usage"] = {
            "input_tokens": call.input_tokens,
            "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
            "output_tokens": call.output_tokens,
            "output_tokens_details": {"reasoning_tokens": completion.thinking_tokens},
            "total_tokens": call.tokens,
        }
    return body


def _output(call: Call, completion: Completion) -> list[Json]:
    turn = len(call.messages)
    items: list[Json] = []
    is_silent = not completion.tool_calls and not completion.was_cut
    if completion.text or is_silent:
        content = [_text_part(completion.text)]
        items.append({"type": "message", "id": f"msg_{turn}", "role": "assistant", "content": content})
    for use in completion.tool_calls:
        named = {"type": "function_call", "id": f"fc_{use.id}", "call_id": use.id, "name": use.name}
        items.append(named | {"arguments": use.arguments})
    for item in items:
        item["status"] = "incomplete" if completion.was_cut and item is items[-1] else "completed"
    if completion.thinking_tokens:
        reasoning: Json = {"type": "reasoning", "id": f"rs_{turn}", "summary": []}
        items.insert(0, reasoning | {"encrypted_content": completion.signature})
    return items


def _text_part(text: str) -> Json:
    return {"type": "output_text", "text": text, "annotations": []}


def events(call: Call, completion: Completion, answer: Answer) -> Events:
    whole = reply(call, completion, answer)
    begun: Json = whole | {"status": "in_progress", "incomplete_details": None, "output": [], "usage": None}
    yield _event("created", response=begun)
    for index, item in enumerate(whole["output"]):
        if item["type"] == "message":
            yield from _message_events(index, item, answer)
        elif item["type"] == "function_call":
            yield from _call_events(index, item)
        else:
            yield _event("output_item.added", output_index=index, item=item | {"encrypted_content": None})
        yield _event("output_item.done", output_index=index, item=item)
    yield Mark.ALL_SAID
    yield _event(whole["status"], response=whole)


def _message_events(index: int, item: Json, answer: Answer) -> Events:
    place = {"output_index": index, "item_id": item["id"], "content_index": 0}
    (part,) = item["content"]
    empty = item | {"status": "in_progress", "content": []}
    yield _event("output_item.added", output_index=index, item=empty)
    yield _event("content_part.added", **place, part=_text_part(""))
    yield from text_events(
        part["text"], answer, lambda text: _event("output_text.delta", **place, delta=text, logprobs=[])
    )
    yield _event("output_text.done", **place, text=part["text"], logprobs=[])
    yield _event("content_part.done", **place, part=part)


def _call_events(index: int, item: Json) -> Events:
    place = {"output_index": index, "item_id": item["id"]}
    empty = item | {"status": "in_progress", "arguments": ""}
    yield _event("output_item.added", output_index=index, item=empty)
    for half in halves(item["arguments"]):
        yield _event("function_call_arguments.delta", **place, delta=half)
    yield _event("function_call_arguments.done", **place, arguments=item["arguments"])


def _event(name: str, **fields: object) -> Json:
    return {"type": f"response.{name}", **fields}


def error_event(failure: Failure) -> Json:
    usual_code = "server_error" if failure.status >= 500 else "invalid_prompt"
    if failure.status == HTTPStatus.TOO_MANY_REQUESTS:
        usual_code = "rate_limit_exceeded"
    return {"type": "error", "code": failure.code or usual_code, "message": failure.message, "param": None}
