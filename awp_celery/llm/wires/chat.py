"""Writes requests and reads replies in the Chat Completions format. It is a `common.WireFormat`.

OpenAI and most other servers speak it, each with quirks that its row in `providers.py` declares.
"""

import math
import re
from decimal import Decimal

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import (
    ChatMessage,
    Ending,
    Reply,
    Request,
    StoredToolCall,
    ToolCall,
    ToolSpec,
    Usage,
)
from awp_celery.llm.wires import common, schemas
from awp_celery.llm.wires.tool_names import ToolNames

_MICRO = 1_000_000
# These take no temperature and no top_p.
_REASONING_MODEL = re.compile(r"(?:openai/)?(?:o\d|gpt-(?:[5-9]|[1-2]\d)(?!.*-chat))")
# These take no reasoning_effort.
_MODEL_WITHOUT_REASONING = re.compile(r"(?:chat)?gpt-[34]")
# The fields of a reply that may hold its reasoning, the fullest first.
_REASONING_FIELDS = ("reasoning_details", "reasoning_content", "reasoning")
_ENDINGS: dict[str, Ending] = {"length": "length", "content_filter": "refusal"}


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    traits = route.traits
    cap_field = "max_completion_tokens" if "max_tokens" in refused else traits.output_cap_field
    body: Json = {
        "model": route.wire_model,
        "messages": [_message(message, names) for message in common.with_json_hint(request)],
        cap_field: cap,
    }
    optional = _sampling(route, request)
    if response_format := _response_format(route, request, refused):
        optional["response_format"] = response_format
    if request.max_price and traits.price_bound == "service_tier":
        optional["service_tier"] = "default"  # Otherwise the project's own applies, which may cost double.
    if request.max_price and traits.price_bound == "max_price":
        input_rate, output_rate = request.max_price
        body["provider"] = {"max_price": {"prompt": input_rate / _MICRO, "completion": output_rate / _MICRO}}
    if request.tools:
        body["tools"] = [_tool(tool, names) for tool in request.tools]
        if traits.takes_tool_options:
            optional |= _tool_options(request, names)
    return body | common.without_refused(optional, refused)


def _tool(tool: ToolSpec, names: ToolNames) -> Json:
    function = {
        "name": names.to_wire(tool.name),
        "description": tool.description,
        "parameters": common.object_schema(tool.parameters),
    }
    return {"type": "function", "function": function}


def _message(message: ChatMessage, names: ToolNames) -> Json:
    role = message["role"]
    content = message["content"]
    if role == "tool":
        return {"role": "tool", "tool_call_id": message["call_id"], "content": content or common.EMPTY}
    if not message.get("tool_calls"):
        return {"role": role, "content": content or common.EMPTY}
    reasoning = dict(common.reasoning_for("chat", message) or {})
    signatures = reasoning.pop("extra_content", {})
    calls = []
    for call in map(ToolCall.from_json, message["tool_calls"]):
        # Servers parse earlier arguments to fill their templates, and fail on broken ones.
        arguments = "{}" if call.arguments is None else call.raw_arguments
        function = {"name": names.to_wire(call.name), "arguments": arguments}
        signature = common.present(extra_content=signatures.get(call.id))
        calls.append({"id": call.id, "type": "function", "function": function, **signature})
    return {"role": role, "content": content or None, "tool_calls": calls, **reasoning}


def _sampling(route: Route, request: Request) -> Json:
    options = {}
    if not _REASONING_MODEL.match(route.wire_model):
        options = common.present(temperature=request.temperature, top_p=request.top_p)
    if not request.reasoning_effort:
        return options
    if route.traits.nests_reasoning_effort:
        options["reasoning"] = {"effort": request.reasoning_effort}
    elif not _MODEL_WITHOUT_REASONING.match(route.wire_model):
        options["reasoning_effort"] = request.reasoning_effort
    return options


def _tool_options(request: Request, names: ToolNames) -> Json:
    choice: object = request.tool_choice
    if request.tool_choice and request.tool_choice not in common.TOOL_MODES:
        choice = {"type": "function", "function": {"name": names.to_wire(request.tool_choice)}}
    return common.present(tool_choice=choice, parallel_tool_calls=request.parallel_tool_calls)


def _response_format(route: Route, request: Request, refused: frozenset[str]) -> Json | None:
    """The strictest `response_format` that the provider takes for this request, if any."""
    if not request.wants_json or not route.traits.takes_response_format:
        return None
    if request.tools and not route.traits.takes_format_beside_tools:
        return None
    if request.schema is None or "json_schema" in refused:
        return {"type": "json_object"}
    described: Json = {"name": "result", "schema": request.schema}
    if enforceable := schemas.enforceable(request.schema, all_required=True):
        described["schema"] = enforceable
        described["strict"] = True
    return {"type": "json_schema", "json_schema": described}


def read_usage(payload: Json) -> Usage | None:
    usage = payload.get("usage")
    prompt = common.token_count(usage, "prompt_tokens")
    output = common.token_count(usage, "completion_tokens")
    # Some servers fill in zeros for what they do not count, and no real prompt is empty.
    if not isinstance(usage, dict) or not prompt or output is None:
        return None
    # Others count reasoning only in the total.
    total = common.token_count(usage, "total_tokens") or 0
    output = max(output, total - prompt)
    details = usage.get("prompt_tokens_details")
    cached = min(common.token_count(details, "cached_tokens") or 0, prompt)
    written = min(common.token_count(details, "cache_write_tokens") or 0, prompt - cached)
    tier = payload.get("service_tier")
    if not isinstance(tier, str):
        tier = None
    return Usage(prompt, output, cached, written, _reported_cost(usage), tier)


def _reported_cost(usage: Json) -> int | None:
    """The micro-dollars that the provider says it charged, or None unless it gives every part of that."""
    amounts = [usage.get("cost")]
    if usage.get("is_byok"):  # With the user's own upstream key, `cost` is only OpenRouter's fee.
        details = usage.get("cost_details")
        upstream = details.get("upstream_inference_cost") if isinstance(details, dict) else None
        amounts.append(upstream)
    if not all(_is_amount(usd) for usd in amounts):
        return None
    total_usd = sum(Decimal(str(usd)) for usd in amounts)
    return math.ceil(total_usd * _MICRO)


def _is_amount(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value >= 0


def read_reply(payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    choice = payload["choices"][0]
    said = choice["message"]
    calls = common.neutral_tool_calls(request, [_raw_call(each, names) for each in _calls_in(said)])
    reasoning = _reasoning_in(said, calls)
    text = _text(said.get("content"))
    usual_ending: Ending = "tool_calls" if calls else "stop"
    ending = _ENDINGS.get(choice.get("finish_reason"), usual_ending)
    if said.get("refusal"):
        text = text or str(said["refusal"])
        ending = "refusal"
    message = common.assistant_message(text, calls, "chat", reasoning, usage)
    return Reply.from_message(message, ending, usage)


def _calls_in(said: Json) -> list[Json]:
    return said.get("tool_calls") or []


def _raw_call(call: Json, names: ToolNames) -> common.RawToolCall:
    function = call["function"]
    return common.RawToolCall(call.get("id"), names.from_wire(function["name"]), function.get("arguments"))


def _reasoning_in(said: Json, calls: list[StoredToolCall]) -> Json:
    """The fields of the provider's message that it wants back in the next request."""
    reasoning = {}
    # The fields repeat one another, so the fullest is enough.
    for name in _REASONING_FIELDS:
        if said.get(name):
            reasoning[name] = said[name]
            break
    # Gemini signs each tool call, and wants the signature back.
    signatures = {}
    for call, as_sent in zip(calls, _calls_in(said), strict=True):
        if "extra_content" in as_sent:
            signatures[call["id"]] = as_sent["extra_content"]
    if signatures:
        reasoning["extra_content"] = signatures
    return reasoning


def _text(content: object) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    if isinstance(content, list):
        return "".join(part["text"] for part in content if part.get("type") == "text")
    if isinstance(content, dict):  # Workers AI parses a JSON answer.
        return strict_json.dumps(content)
    raise TypeError("the content is not text")
