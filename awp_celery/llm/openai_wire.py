"""The Chat Completions format, which OpenAI and most other servers speak."""

import math
import re
from decimal import Decimal

from awp_celery.json_object import Json
from awp_celery.llm import schemas, strict_json, wire
from awp_celery.llm.routing import Route
from awp_celery.llm.tool_names import ToolNames
from awp_celery.llm.types import ChatMessage, Ending, Reply, Request, ToolCall, Usage

_REASONING_MODEL = re.compile(r"(?:openai/)?(?:o\d|gpt-(?:[5-9]|[1-2]\d)(?!.*-chat))")
_MODEL_WITHOUT_REASONING = re.compile(r"(?:chat)?gpt-[34]")
_REASONING_FIELDS = ("reasoning_details", "reasoning_content", "reasoning")
_ENDINGS: dict[str, Ending] = {"length": "length", "content_filter": "refusal"}


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    # Other servers may ignore max_completion_tokens without a word, which would leave the call uncapped.
    newer_cap = route.provider in ("openai", "azure") or "max_tokens" in refused
    body: Json = {
        "model": route.wire_model,
        "messages": [_message(message, names) for message in wire.with_json_hint(request)],
        "max_completion_tokens" if newer_cap else "max_tokens": cap,
    }
    optional = _sampling(route, request) | wire.present(response_format=_format(route, request, refused))
    if request.max_price and route.provider in ("openai", "azure"):
        optional["service_tier"] = "default"  # Otherwise the project's own applies, which may cost double.
    if request.max_price and route.provider == "openrouter":
        prompt, completion = (rate / 1_000_000 for rate in request.max_price)
        body["provider"] = {"max_price": {"prompt": prompt, "completion": completion}}
    if request.tools:
        body["tools"] = [
            {
                "type": "function",
                "function": {
                    "name": names.to_wire(tool.name),
                    "description": tool.description,
                    "parameters": wire.object_schema(tool.parameters),
                },
            }
            for tool in request.tools
        ]
        optional |= _tool_options(route, request, names)
    return body | {name: value for name, value in optional.items() if name not in refused}


def _message(message: ChatMessage, names: ToolNames) -> Json:
    role, content = message["role"], message["content"]
    if role == "tool":
        return {"role": "tool", "tool_call_id": message["call_id"], "content": content or wire.EMPTY}
    if not message.get("tool_calls"):
        return {"role": role, "content": content or wire.EMPTY}
    reasoning = dict(wire.reasoning_for("openai", message) or {})
    extras = reasoning.pop("extra_content", {})
    calls = []
    for call in map(ToolCall.from_json, message["tool_calls"]):
        # Servers parse earlier arguments to fill their templates, and fail on broken ones.
        arguments = "{}" if call.arguments is None else call.raw_arguments
        function = {"name": names.to_wire(call.name), "arguments": arguments}
        extra = wire.present(extra_content=extras.get(call.id))
        calls.append({"id": call.id, "type": "function", "function": function, **extra})
    return {"role": role, "content": content or None, "tool_calls": calls, **reasoning}


def _sampling(route: Route, request: Request) -> Json:
    options = {}
    if not _REASONING_MODEL.match(route.wire_model):
        options = wire.present(temperature=request.temperature, top_p=request.top_p)
    if request.reasoning_effort and route.provider == "openrouter":
        options["reasoning"] = {"effort": request.reasoning_effort}
    elif request.reasoning_effort and not _MODEL_WITHOUT_REASONING.match(route.wire_model):
        options["reasoning_effort"] = request.reasoning_effort
    return options


def _tool_options(route: Route, request: Request, names: ToolNames) -> Json:
    if route.provider == "ollama":
        return {}
    choice: object = request.tool_choice
    if request.tool_choice and request.tool_choice not in wire.TOOL_MODES:
        choice = {"type": "function", "function": {"name": names.to_wire(request.tool_choice)}}
    return wire.present(tool_choice=choice, parallel_tool_calls=request.parallel_tool_calls)


def _format(route: Route, request: Request, refused: frozenset[str]) -> Json | None:
    if request.schema is None and not request.json:
        return None
    # Most servers force the whole turn into the format, which leaves no way to call a tool.
    if request.tools and route.provider not in ("openai", "azure"):
        return None
    # Most Workers AI models fail on it, and Anthropic's compatible endpoint ignores it.
    if route.provider in ("workers-ai", "anthropic"):
        return None
    if request.schema is None or "json_schema" in refused:
        return {"type": "json_object"}
    strict = schemas.enforceable(request.schema, all_required=True)
    described = {"schema": strict, "strict": True} if strict else {"schema": request.schema}
    return {"type": "json_schema", "json_schema": {"name": "result", **described}}


def read_usage(payload: Json) -> Usage | None:
    usage = payload.get("usage")
    prompt, output = wire.token_count(usage, "prompt_tokens"), wire.token_count(usage, "completion_tokens")
    # Some servers fill in zeros for what they do not count, and no real prompt is empty.
    if not isinstance(usage, dict) or not prompt or output is None:
        return None
    # Others count reasoning only in the total.
    output = max(output, (wire.token_count(usage, "total_tokens") or 0) - prompt)
    details = usage.get("prompt_tokens_details")
    cached = min(wire.token_count(details, "cached_tokens") or 0, prompt)
    written = min(wire.token_count(details, "cache_write_tokens") or 0, prompt - cached)
    tier = payload.get("service_tier")
    return Usage(
        prompt, output, cached, written, _reported_cost(usage), tier if isinstance(tier, str) else None
    )


def _reported_cost(usage: Json) -> int | None:
    amounts = [usage.get("cost")]
    if usage.get("is_byok"):  # with the user's own upstream key, `cost` is only OpenRouter's fee
        details = usage.get("cost_details")
        amounts.append(details.get("upstream_inference_cost") if isinstance(details, dict) else None)
    if not all(isinstance(usd, int | float) and not isinstance(usd, bool) and usd >= 0 for usd in amounts):
        return None
    return math.ceil(sum(Decimal(str(usd)) for usd in amounts) * 1_000_000)


def read_reply(payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    choice = payload["choices"][0]
    message = choice["message"]
    sent = message.get("tool_calls") or []
    calls = wire.neutral_tool_calls(
        request,
        [(c.get("id"), names.from_wire(c["function"]["name"]), c["function"].get("arguments")) for c in sent],
    )
    # The fields repeat one another, so the fullest is enough.
    reasoning = next(({name: message[name]} for name in _REASONING_FIELDS if message.get(name)), {})
    # Gemini signs each tool call, and wants the signature back.
    pairs = zip(calls, sent, strict=True)
    if extras := {call["id"]: raw["extra_content"] for call, raw in pairs if "extra_content" in raw}:
        reasoning["extra_content"] = extras
    text = _text(message.get("content"))
    ending = _ENDINGS.get(choice.get("finish_reason"), "tool_calls" if calls else "stop")
    if message.get("refusal"):
        text, ending = text or str(message["refusal"]), "refusal"
    return Reply.from_message(wire.assistant_message(text, calls, "openai", reasoning, usage), ending, usage)


def _text(content: object) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    if isinstance(content, list):
        return "".join(part["text"] for part in content if part.get("type") == "text")
    if isinstance(content, dict):  # Workers AI parses a JSON answer
        return strict_json.dumps(content)
    raise TypeError("the content is not text")
