"""Writes requests and reads replies in Anthropic's Messages format. It is a `common.WireFormat`."""

import re

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Ending, Reply, Request, ToolCall, ToolSpec, Usage
from awp_celery.llm.wires import common, schemas
from awp_celery.llm.wires.tool_names import ToolNames

# A model's major and minor version, which decide the parameters that it takes.
_Version = tuple[int, int]
# The order of a reply's blocks, kept because thinking must go back in its place. It holds a thinking block whole, a
# text block as its range in the message's text, and a tool call as its index, so that nothing is stored twice.
_Layout = list[Json | list[int] | int]

_VERSION = re.compile(r"claude-(?:[a-z]+-)?(\d+)(?:[-.](\d{1,2})(?!\d))?")
_NEWEST = (99, 0)
_LAST_WITH_SAMPLING = (4, 6)
_FIRST_WITH_FORMAT = (4, 5)
_FIRST_WITH_EFFORT = (4, 6)
_HIGHEST_TEMPERATURE = 1.0
_ENDINGS: dict[str, Ending] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "pause_turn": "length",
    "refusal": "refusal",
}


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    messages = common.with_json_hint(request)
    body: Json = {"model": route.wire_model, "max_tokens": cap, "messages": _turns(messages, names)}
    if system := _system_prompt(messages):
        body["system"] = system
    version = _version_of(route.wire_model)
    optional = _sampling(request) if version <= _LAST_WITH_SAMPLING else {}
    if output_config := _output_config(request, version, refused):
        optional["output_config"] = output_config
    if request.tools:
        body["tools"] = [_tool(tool, names) for tool in request.tools]
        optional |= common.present(tool_choice=_tool_choice(request, names))
    return body | common.without_refused(optional, refused)


def _version_of(model: str) -> _Version:
    """The version in a model's name. A name without one is taken for the newest."""
    found = _VERSION.match(model)
    if not found:
        return _NEWEST
    major, minor = found.groups()
    return int(major), int(minor or 0)


def _system_prompt(messages: tuple[ChatMessage, ...]) -> str:
    texts = [message["content"] for message in messages if message["role"] == "system"]
    return "\n\n".join(text for text in texts if text.strip())


def _tool(tool: ToolSpec, names: ToolNames) -> Json:
    return {
        "name": names.to_wire(tool.name),
        "description": tool.description,
        "input_schema": common.object_schema(tool.parameters),
    }


def _turns(messages: tuple[ChatMessage, ...], names: ToolNames) -> list[Json]:
    """The messages as turns. Neighbours with one role are joined, since a turn's tool results must come together."""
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
    if message["role"] == "tool":
        return [_result_block(message)]
    text = message["content"]
    calls = [_call_block(ToolCall.from_json(call), names) for call in message.get("tool_calls", ())]
    layout: _Layout | None = common.reasoning_for("messages", message)
    if not layout:
        layout = [[0, len(text)], *range(len(calls))]
    blocks: list[Json] = []
    for entry in layout:
        if isinstance(entry, list):
            part = text[entry[0] : entry[1]]
            if part.strip():
                blocks.append({"type": "text", "text": part})
        elif isinstance(entry, int):
            blocks.append(calls[entry])
        else:
            blocks.append(entry)
    return blocks or [{"type": "text", "text": common.EMPTY}]


def _call_block(call: ToolCall, names: ToolNames) -> Json:
    return {
        "type": "tool_use",
        "id": _safe_id(call.id),
        "name": names.to_wire(call.name),
        "input": call.arguments or {},
    }


def _result_block(message: ChatMessage) -> Json:
    return {
        "type": "tool_result",
        "tool_use_id": _safe_id(message["call_id"]),
        "content": message["content"] or common.EMPTY,
        "is_error": message["is_error"],
    }


def _safe_id(call_id: str) -> str:
    """The id without the characters that Anthropic refuses, which another provider's id may hold."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", call_id)


def _sampling(request: Request) -> Json:
    # Models refuse a temperature and top_p together.
    if request.temperature is not None:
        return {"temperature": min(request.temperature, _HIGHEST_TEMPERATURE)}
    return common.present(top_p=request.top_p)


def _output_config(request: Request, version: _Version, refused: frozenset[str]) -> Json:
    config: Json = {}
    takes_format = version >= _FIRST_WITH_FORMAT and "json_schema" not in refused
    if takes_format and request.schema:
        schema = schemas.enforceable(request.schema, all_required=False)
        if schema:
            config["format"] = {"type": "json_schema", "schema": schema}
    takes_effort = version >= _FIRST_WITH_EFFORT and "effort" not in refused
    effort = request.reasoning_effort
    if takes_effort and effort:
        config["effort"] = "low" if effort in ("none", "minimal") else effort
    return config


def _tool_choice(request: Request, names: ToolNames) -> Json | None:
    """The `tool_choice` to send, or None if it would only repeat the default."""
    mode = request.tool_choice or "auto"
    choice: Json
    if mode == "required":
        choice = {"type": "any"}
    elif mode in common.TOOL_MODES:
        choice = {"type": mode}
    else:
        choice = {"type": "tool", "name": names.to_wire(mode)}
    if request.parallel_tool_calls is False and mode != "none":
        choice["disable_parallel_tool_use"] = True
    return None if choice == {"type": "auto"} else choice


def read_usage(payload: Json) -> Usage | None:
    usage = payload.get("usage")
    fresh = common.token_count(usage, "input_tokens")
    output = common.token_count(usage, "output_tokens")
    if fresh is None or output is None:
        return None
    cached = common.token_count(usage, "cache_read_input_tokens") or 0
    written = common.token_count(usage, "cache_creation_input_tokens") or 0
    prompt = fresh + cached + written
    return Usage(prompt, output, cached, written) if prompt else None


def read_reply(payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    if not isinstance(payload["content"], list):
        raise TypeError("the content is not a list of blocks")
    text = ""
    raw_calls: list[common.RawToolCall] = []
    layout: _Layout = []
    for block in payload["content"]:
        if block["type"] == "text":
            layout.append([len(text), len(text) + len(block["text"])])
            text += block["text"]
        elif block["type"] == "tool_use":
            layout.append(len(raw_calls))
            name = names.from_wire(block["name"])
            raw_calls.append(common.RawToolCall(block.get("id"), name, block.get("input")))
        elif block["type"] in ("thinking", "redacted_thinking"):
            layout.append(block)
    calls = common.neutral_tool_calls(request, raw_calls)

    usual_ending: Ending = "tool_calls" if calls else "stop"
    ending = _ENDINGS.get(payload.get("stop_reason", ""), usual_ending)
    ends_in_a_call = bool(calls) and layout[-1] == len(calls) - 1
    if ending == "length" and ends_in_a_call:
        # The input of a call that was cut off arrives as a valid object, with parts missing. It must not parse.
        calls[-1]["arguments"] = calls[-1]["arguments"].removesuffix("}")

    has_thinking = any(isinstance(entry, dict) for entry in layout)
    reasoning = layout if has_thinking else None
    message = common.assistant_message(text, calls, "messages", reasoning, usage)
    return Reply.from_message(message, ending, usage)
