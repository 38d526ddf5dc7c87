"""Turns a library's body into our own messages, so that its call is traced like any other. They are never sent."""

from collections.abc import Iterator

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.relay.body import Body
from awp_celery.llm.types import ChatMessage, Request, StoredToolCall, tool_result

# A batch of texts to embed can be a whole library.
_SHOWN_OF_EMBEDDED = 2000


def request_shown_for(body: Body) -> Request:
    if body.api == "embeddings":
        return Request(({"role": "user", "content": _text_of(body.items)[:_SHOWN_OF_EMBEDDED]},))
    messages: list[ChatMessage] = []
    if system := body.fields.get("system") or body.fields.get("instructions"):
        messages.append({"role": "system", "content": _text_of(system)})
    for item in body.items:
        messages += _messages_of(item if isinstance(item, dict) else {"content": item})
    return Request(tuple(messages))


def _messages_of(item: Json) -> Iterator[ChatMessage]:
    kind = str(item.get("type") or "message")
    if kind.endswith("_call"):
        call = _call(item.get("call_id"), item.get("name", kind), item.get("arguments", item.get("input")))
        yield {"role": "assistant", "content": "", "tool_calls": [call]}
    elif kind.endswith("_call_output"):
        yield tool_result(str(item.get("call_id")), _text_of(item.get("output")))
    elif item.get("role") == "tool":
        yield tool_result(str(item.get("tool_call_id")), _text_of(item.get("content")))
    elif kind == "message":
        yield from _turn(item)


def _turn(item: Json) -> Iterator[ChatMessage]:
    """A message with a role. On Messages, its blocks hold its tool calls and the results of earlier ones."""
    content = item.get("content")
    calls = []
    others = []
    for block in content if isinstance(content, list) else [content]:
        kind = block.get("type") if isinstance(block, dict) else None
        if not isinstance(block, dict) or kind not in ("tool_result", "tool_use", "thinking"):
            others.append(block)
        elif kind == "tool_result":
            yield tool_result(
                str(block.get("tool_use_id")), _text_of(block.get("content")), bool(block.get("is_error"))
            )
        elif kind == "tool_use":
            calls.append(_call(block.get("id"), block.get("name"), block.get("input")))
    listed = item.get("tool_calls")
    for call in listed if isinstance(listed, list) else ():
        function = call.get("function") if isinstance(call, dict) else None
        if isinstance(function, dict):
            calls.append(_call(call.get("id"), function.get("name"), function.get("arguments")))

    message: ChatMessage = {"role": "user", "content": _text_of(others)}
    if item.get("role") in ("system", "developer"):
        message["role"] = "system"
    elif item.get("role") == "assistant":
        message["role"] = "assistant"
    if calls:
        message["tool_calls"] = calls
    if others or calls:
        yield message


def _call(call_id: object, name: object, arguments: object) -> StoredToolCall:
    text = arguments if isinstance(arguments, str) else strict_json.dumps(arguments)
    return {"id": str(call_id), "name": str(name), "arguments": text}


def _text_of(content: object) -> str:
    """The text of a message's content. A part that is not text is shown by its type."""
    if isinstance(content, list):
        return "\n\n".join(filter(None, map(_text_of, content)))
    if isinstance(content, dict):
        return str(content.get("text", f"[{content.get('type')}]"))
    return "" if content is None else str(content)
