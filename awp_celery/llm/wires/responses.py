"""Writes requests and reads replies in OpenAI's Responses format. It is a `common.WireFormat`.

Nothing is stored at the provider. Each request carries the whole conversation, with the model's sealed reasoning.
"""

from typing import NotRequired, TypedDict

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Ending, ModelError, Reply, Request, ToolCall, ToolSpec, Usage
from awp_celery.llm.wires import common, openai_shapes, parts, replies
from awp_celery.llm.wires.tool_names import ToolNames

# OpenAI refuses a lower `max_output_tokens`.
SMALLEST_CAP = 16

_UNFINISHED_STATUSES = ("queued", "in_progress", "cancelled", "failed")


class _Place(TypedDict):
    """One item of a reply. They are kept in order, because reasoning must go back in its place."""

    # It has one of these three: a reasoning item whole, a range of the message's text, or the index of a tool call.
    reasoning: NotRequired[Json]
    text: NotRequired[list[int]]
    call: NotRequired[int]
    # OpenAI ties a reasoning item to the item after it by this id, and refuses either without the other.
    id: NotRequired[str]
    # Whether a text is commentary or the final answer.
    phase: NotRequired[str]


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    if cap < SMALLEST_CAP:
        raise ModelError(
            "bad_request",
            f"The output cap is {cap}, and {route.model} takes none below {SMALLEST_CAP}. Raise max_tokens.",
        )
    # The system prompt is an item too. The newest models put `instructions` after the input, where it is never cached.
    items: list[Json] = []
    for message in common.with_json_hint(request):
        items += _items(route, message, names)
    body: Json = {"model": route.wire_model, "input": items, "max_output_tokens": cap, "store": False}
    optional = common.present(temperature=request.temperature, top_p=request.top_p)
    if route.facts.thinks != "never":
        optional["include"] = ["reasoning.encrypted_content"]
    if request.reasoning_effort:
        optional["reasoning"] = {"effort": request.reasoning_effort}
    if answer_format := openai_shapes.answer_format(route, request, refused):
        optional["text"] = {"format": answer_format}
    if request.tools:
        body["tools"] = [_tool(route, tool, names) for tool in request.tools]
        if route.traits.takes_tool_options:
            optional |= _tool_options(request, names)
    optional |= openai_shapes.price_bound(route, request)
    return body | common.without_refused(optional, refused)


def _tool(route: Route, tool: ToolSpec, names: ToolNames) -> Json:
    # Strict is the default here, and would make every optional parameter required.
    return {"type": "function", **openai_shapes.function(route, tool, names), "strict": False}


def _tool_options(request: Request, names: ToolNames) -> Json:
    choice: object = request.tool_choice
    if request.tool_choice and request.tool_choice not in common.TOOL_MODES:
        choice = {"type": "function", "name": names.to_wire(request.tool_choice)}
    return common.present(tool_choice=choice, parallel_tool_calls=request.parallel_tool_calls)


def _items(route: Route, message: ChatMessage, names: ToolNames) -> list[Json]:
    if message["role"] == "assistant":
        return _assistant_items(route, message, names)
    content: object = message["content"] or common.EMPTY
    if message.get("parts"):
        content = [parts.for_responses(part) for part in message["parts"]]
    if message["role"] == "tool":
        call_id = common.portable_id(message["call_id"])
        return [{"type": "function_call_output", "call_id": call_id, "output": content}]
    return [{"type": "message", "role": message["role"], "content": content}]


def _assistant_items(route: Route, message: ChatMessage, names: ToolNames) -> list[Json]:
    text = message["content"]
    calls = [ToolCall.from_json(call) for call in message.get("tool_calls", ())]
    layout: list[_Place] | None = common.reasoning_for(route, message)
    if not layout:
        layout = [{"text": [0, len(text)]}] if text or not calls else []
        layout += [{"call": index} for index in range(len(calls))]
    items = []
    for place in layout:
        if "reasoning" in place:
            items.append(place["reasoning"])
        elif "call" in place:
            items.append(_call_item(calls[place["call"]], place, names))
        else:
            start, end = place["text"]
            items.append(_text_item(text[start:end] or common.EMPTY, place))
    return items


def _call_item(call: ToolCall, place: _Place, names: ToolNames) -> Json:
    return {
        "type": "function_call",
        "call_id": common.portable_id(call.id),
        "name": names.to_wire(call.name),
        "arguments": openai_shapes.earlier_arguments(call),
        **common.present(id=place.get("id")),
    }


def _text_item(text: str, place: _Place) -> Json:
    item: Json = {"type": "message", "role": "assistant", **common.present(phase=place.get("phase"))}
    if "id" not in place:
        return item | {"content": text}
    content = [{"type": "output_text", "text": text, "annotations": []}]
    return item | {"id": place["id"], "status": "completed", "content": content}


def read_usage(payload: Json) -> Usage | None:
    return openai_shapes.read_usage(payload, "input_tokens", "output_tokens")


def read_reply(route: Route, payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    output = payload["output"]
    if not isinstance(output, list) or payload.get("status") in _UNFINISHED_STATUSES:
        raise TypeError("the body is not a finished response")
    text = ""
    calls: list[replies.RawToolCall] = []
    layout: list[_Place] = []
    for item in output:
        kind = item.get("type", "message")
        place: _Place
        if kind == "reasoning":
            layout.append({"reasoning": _reasoning_item(item)})
            continue
        if kind == "function_call":
            place = {"call": len(calls)}
            name = names.from_wire(item["name"])
            calls.append(replies.RawToolCall(item.get("call_id"), name, item.get("arguments")))
        elif kind == "message" and (said := _text_of(item)):
            if text:
                text += "\n\n"
            place = {"text": [len(text), len(text) + len(said)]}
            text += said
            if item.get("phase"):
                place["phase"] = item["phase"]
        else:
            continue
        if item.get("id"):
            place["id"] = item["id"]
        layout.append(place)
    turn = replies.Turn(
        text=text,
        calls=calls,
        ending=_ending(payload),
        ends_in_a_call=bool(layout) and "call" in layout[-1],
    )
    return replies.reply(route, request, turn, _to_send_back(layout), usage)


def _parts_of(item: Json) -> list[Json]:
    content = item.get("content") or []
    return [{"text": content}] if isinstance(content, str) else content


def _text_of(item: Json) -> str:
    return "".join(part.get("text") or part.get("refusal") or "" for part in _parts_of(item))


def _reasoning_item(item: Json) -> Json:
    """The fields of a reasoning item that a request takes."""
    kept = {name: item[name] for name in ("id", "encrypted_content", "content") if item.get(name)}
    return {"type": "reasoning", "summary": item.get("summary") or [], **kept}


def _to_send_back(layout: list[_Place]) -> list[_Place]:
    """What a later request needs of a reply's layout. It is empty if the text and the calls say it all."""
    # Reasoning that led to nothing is refused.
    while layout and "reasoning" in layout[-1]:
        layout = layout[:-1]
    thoughts = [place["reasoning"] for place in layout if "reasoning" in place]
    # An item without its content is looked up by its id, among what we asked the provider not to store.
    if thoughts and all("encrypted_content" in item or "content" in item for item in thoughts):
        return layout
    if not any("phase" in place for place in layout):
        return []
    without_ids = [place.copy() for place in layout if "reasoning" not in place]
    for place in without_ids:
        place.pop("id", None)
    return without_ids


def _ending(payload: Json) -> Ending | None:
    reason = (payload.get("incomplete_details") or {}).get("reason")
    messages = [item for item in payload["output"] if item.get("type") == "message"]
    has_refusal = any(part.get("type") == "refusal" for item in messages for part in _parts_of(item))
    if reason == "content_filter" or has_refusal:
        return "refusal"
    statuses = [payload.get("status"), *(item.get("status") for item in payload["output"])]
    return "length" if reason or "incomplete" in statuses else None
