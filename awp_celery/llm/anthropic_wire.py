"""Anthropic's Messages format."""

import re

from awp_celery.json_object import Json
from awp_celery.llm import schemas, wire
from awp_celery.llm.routing import Route
from awp_celery.llm.tool_names import ToolNames
from awp_celery.llm.types import ChatMessage, Ending, Reply, Request, ToolCall, Usage

_VERSION = re.compile(r"claude-(?:[a-z]+-)?(\d+)(?:[-.](\d{1,2})(?!\d))?")
_NEWEST = (99, 0)
_LAST_WITH_SAMPLING = (4, 6)
_FIRST_WITH_FORMAT = (4, 5)
_FIRST_WITH_EFFORT = (4, 6)
_ENDINGS: dict[str, Ending] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "pause_turn": "length",
    "refusal": "refusal",
}


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    messages = wire.with_json_hint(request)
    body: Json = {"model": route.wire_model, "max_tokens": cap, "messages": _turns(messages, names)}
    if system := "\n\n".join(
        m["content"] for m in messages if m["role"] == "system" and m["content"].strip()
    ):
        body["system"] = system
    found = _VERSION.match(route.wire_model)
    version = (int(found[1]), int(found[2] or 0)) if found else _NEWEST
    optional = _sampling(request) if version <= _LAST_WITH_SAMPLING else {}
    if output_config := _output_config(request, version, refused):
        optional["output_config"] = output_config
    if request.tools:
        body["tools"] = [
            {
                "name": names.to_wire(tool.name),
                "description": tool.description,
                "input_schema": wire.object_schema(tool.parameters),
            }
            for tool in request.tools
        ]
        optional |= wire.present(tool_choice=_tool_choice(request, names))
    return body | {name: value for name, value in optional.items() if name not in refused}


def _turns(messages: tuple[ChatMessage, ...], names: ToolNames) -> list[Json]:
    """Neighbours with one role are joined: all results of a turn's tool calls must share one message."""
    turns: list[Json] = []
    for message in messages:
        if message["role"] == "system":
            continue
        role = "assistant" if message["role"] == "assistant" else "user"
        if not turns or turns[-1]["role"] != role:
            turns.append({"role": role, "content": []})
        turns[-1]["content"] += _blocks(message, names)
    return turns


def _blocks(message: ChatMessage, names: ToolNames) -> list[Json]:
    text = message["content"]
    if message["role"] == "tool":
        result = {"tool_use_id": _safe_id(message["call_id"]), "content": text or wire.EMPTY}
        return [{"type": "tool_result", **result, "is_error": message["is_error"]}]
    calls = [
        {"type": "tool_use", "id": _safe_id(c.id), "name": names.to_wire(c.name), "input": c.arguments or {}}
        for c in map(ToolCall.from_json, message.get("tool_calls", ()))
    ]
    blocks = []
    for entry in wire.reasoning_for("anthropic", message) or [[0, len(text)], *range(len(calls))]:
        if isinstance(entry, list):
            if (part := text[entry[0] : entry[1]]).strip():
                blocks.append({"type": "text", "text": part})
        else:
            blocks.append(calls[entry] if isinstance(entry, int) else entry)
    return blocks or [{"type": "text", "text": wire.EMPTY}]


def _safe_id(call_id: str) -> str:
    """An id from another provider may hold characters that this one refuses."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", call_id)


def _sampling(request: Request) -> Json:
    # Models refuse the two together, and temperatures above 1.
    if request.temperature is not None:
        return {"temperature": min(request.temperature, 1.0)}
    return wire.present(top_p=request.top_p)


def _output_config(request: Request, version: tuple[int, int], refused: frozenset[str]) -> Json:
    config: Json = {}
    wants_format = version >= _FIRST_WITH_FORMAT and "json_schema" not in refused
    if (
        wants_format
        and request.schema
        and (schema := schemas.enforceable(request.schema, all_required=False))
    ):
        config["format"] = {"type": "json_schema", "schema": schema}
    if request.reasoning_effort and version >= _FIRST_WITH_EFFORT and "effort" not in refused:
        config["effort"] = (
            "low" if request.reasoning_effort in ("none", "minimal") else request.reasoning_effort
        )
    return config


def _tool_choice(request: Request, names: ToolNames) -> Json | None:
    mode = request.tool_choice or "auto"
    choice: Json
    if mode in wire.TOOL_MODES:
        choice = {"type": "any" if mode == "required" else mode}
    else:
        choice = {"type": "tool", "name": names.to_wire(mode)}
    if request.parallel_tool_calls is False and mode != "none":
        choice["disable_parallel_tool_use"] = True
    return None if choice == {"type": "auto"} else choice


def read_usage(payload: Json) -> Usage | None:
    usage = payload.get("usage")
    fresh, output = wire.token_count(usage, "input_tokens"), wire.token_count(usage, "output_tokens")
    cached = wire.token_count(usage, "cache_read_input_tokens") or 0
    written = wire.token_count(usage, "cache_creation_input_tokens") or 0
    if fresh is None or output is None or not fresh + cached + written:
        return None
    return Usage(fresh + cached + written, output, cached, written)


def read_reply(payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    if not isinstance(payload["content"], list):
        raise TypeError("the content is not a list of blocks")
    text = ""
    sent: list[tuple[object, str, object]] = []
    # Thinking must go back in its place. The layout holds a thinking block whole, a text block as
    # its range in `text`, and a tool call as its index, so that nothing is stored twice.
    layout: list[Json | list[int] | int] = []
    for block in payload["content"]:
        if block["type"] == "text":
            layout.append([len(text), len(text) + len(block["text"])])
            text += block["text"]
        elif block["type"] == "tool_use":
            layout.append(len(sent))
            sent.append((block.get("id"), names.from_wire(block["name"]), block.get("input")))
        elif block["type"] in ("thinking", "redacted_thinking"):
            layout.append(block)
    reasoning = layout if any(isinstance(entry, dict) for entry in layout) else None
    calls = wire.neutral_tool_calls(request, sent)
    ending = _ENDINGS.get(payload.get("stop_reason", ""), "tool_calls" if calls else "stop")
    if ending == "length" and calls and layout[-1] == len(calls) - 1:
        # The input of a call that was cut off arrives as a valid object, with parts missing.
        calls[-1]["arguments"] = calls[-1]["arguments"].removesuffix("}")
    return Reply.from_message(
        wire.assistant_message(text, calls, "anthropic", reasoning, usage), ending, usage
    )
