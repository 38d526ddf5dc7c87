"""Writes requests and reads replies in Anthropic's Messages format. It is a `common.WireFormat`."""

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Ending, ModelError, Reply, Request, ToolCall, ToolSpec, Usage
from awp_celery.llm.wires import caching, common, parts, replies, schemas, tool_schemas
from awp_celery.llm.wires.tool_names import ToolNames

# The order of a reply's blocks, kept because thinking must go back in its place. It holds a thinking block whole, a
# text block as its range in the message's text, and a tool call as its index, so that nothing is stored twice.
_Layout = list[Json | list[int] | int]

_HIGHEST_TEMPERATURE = 1.0
_ENDINGS: dict[str, Ending] = {
    "max_tokens": "length",
    "model_context_window_exceeded": "length",
    "pause_turn": "length",
    "refusal": "refusal",
}


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    messages = caching.marked_messages(route, request, refused)
    body: Json = {"model": route.wire_model, "max_tokens": cap, "messages": _turns(route, messages, names)}
    if system := _system_prompt(messages):
        body["system"] = system
    optional = _sampling(request)
    if output_config := _output_config(route, request, refused):
        optional["output_config"] = output_config
    if request.tools:
        body["tools"] = [_tool(route, tool, names) for tool in request.tools]
        optional |= common.present(tool_choice=_tool_choice(request, names))
    optional |= caching.top_level(route, request, refused)
    return body | common.without_refused(optional, refused)


def _system_prompt(messages: list[ChatMessage]) -> str | list[Json]:
    prompts = [message for message in messages if message["role"] == "system" and message["content"].strip()]
    if any("parts" in message for message in prompts):
        return [block for message in prompts for block in _content_blocks(message)]
    return "\n\n".join(message["content"] for message in prompts)


def _tool(route: Route, tool: ToolSpec, names: ToolNames) -> Json:
    return {
        "name": names.to_wire(tool.name),
        "description": tool.description,
        "input_schema": tool_schemas.as_sent(tool.parameters, route.traits.tool_schema_rules),
    }


def _turns(route: Route, messages: list[ChatMessage], names: ToolNames) -> list[Json]:
    """The messages as turns. Neighbours with one role are joined, since a turn's tool results must come together."""
    turns: list[Json] = []
    for message in messages:
        if message["role"] == "system":
            continue
        role = "assistant" if message["role"] == "assistant" else "user"
        if not turns or turns[-1]["role"] != role:
            turns.append({"role": role, "content": []})
        turns[-1]["content"] += _blocks(route, message, names)
    return turns


def _blocks(route: Route, message: ChatMessage, names: ToolNames) -> list[Json]:
    if message["role"] == "tool":
        return [_result_block(message)]
    if message["role"] == "user":
        return _content_blocks(message)
    text = message["content"]
    calls = [_call_block(ToolCall.from_json(call), names) for call in message.get("tool_calls", ())]
    layout: _Layout | None = common.reasoning_for(route, message)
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


def _content_blocks(message: ChatMessage) -> list[Json]:
    """A message's text and attachments. A text that is only white space would be refused."""
    blocks = [parts.for_messages(part) for part in common.parts_of(message)]
    filled = [block for block in blocks if block["type"] != "text" or block["text"].strip()]
    return filled or [{"type": "text", "text": common.EMPTY}]


def _call_block(call: ToolCall, names: ToolNames) -> Json:
    return {
        "type": "tool_use",
        "id": common.portable_id(call.id),
        "name": names.to_wire(call.name),
        "input": call.arguments or {},
    }


def _result_block(message: ChatMessage) -> Json:
    text = message["content"] or common.EMPTY
    return {
        "type": "tool_result",
        "tool_use_id": common.portable_id(message["call_id"]),
        "content": _content_blocks(message) if message.get("parts") else text,
        "is_error": message["is_error"],
    }


def _sampling(request: Request) -> Json:
    # Models refuse a temperature and top_p together.
    if request.temperature is not None:
        return {"temperature": min(request.temperature, _HIGHEST_TEMPERATURE)}
    return common.present(top_p=request.top_p)


def _output_config(route: Route, request: Request, refused: frozenset[str]) -> Json:
    config: Json = {}
    takes_format = route.facts.takes_schema and "json_schema" not in refused
    if takes_format and request.schema:
        schema = schemas.enforceable(request.schema, all_required=False)
        if schema:
            config["format"] = {"type": "json_schema", "schema": schema}
    if effort := request.reasoning_effort:
        # This format has nothing lower, whatever the model.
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


def read_reply(route: Route, payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    if payload.get("stop_reason") == "schema_enforcement_failed":
        # Anthropic says to discard such a reply, and not to run its tool calls.
        message = f"{route.model} did not keep to the answer's schema. Try again, or simplify the schema."
        raise ModelError("bad_reply", message, maybe_billed=True, usage=usage)
    if not isinstance(payload["content"], list):
        raise TypeError("the content is not a list of blocks")
    text = ""
    raw_calls: list[replies.RawToolCall] = []
    layout: _Layout = []
    for block in payload["content"]:
        if block["type"] == "text":
            layout.append([len(text), len(text) + len(block["text"])])
            text += block["text"]
        elif block["type"] == "tool_use":
            layout.append(len(raw_calls))
            name = names.from_wire(block["name"])
            raw_calls.append(replies.RawToolCall(block.get("id"), name, block.get("input")))
        elif block["type"] in ("thinking", "redacted_thinking"):
            layout.append(block)
    turn = replies.Turn(
        text=text,
        calls=raw_calls,
        ending=_ENDINGS.get(payload.get("stop_reason", "")),
        ends_in_a_call=bool(layout) and isinstance(layout[-1], int),
    )
    return replies.reply(route, request, turn, _to_send_back(layout, text), usage)


def _to_send_back(layout: _Layout, text: str) -> _Layout:
    """The layout, if it holds thinking. Thinking that led to nothing is left out, since no turn may end in it."""
    kept = [entry for entry in layout if not isinstance(entry, list) or text[entry[0] : entry[1]].strip()]
    while kept and isinstance(kept[-1], dict):
        kept.pop()
    return kept if any(isinstance(entry, dict) for entry in kept) else []
