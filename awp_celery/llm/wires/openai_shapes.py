"""What OpenAI's two formats, Chat Completions and Responses, write and read alike."""

import math
from decimal import Decimal

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Request, ToolCall, ToolSpec, Usage
from awp_celery.llm.wires import common, schemas, tool_schemas
from awp_celery.llm.wires.tool_names import ToolNames

_MICRO = 1_000_000


def function(route: Route, tool: ToolSpec, names: ToolNames) -> Json:
    return {
        "name": names.to_wire(tool.name),
        "description": tool.description,
        "parameters": tool_schemas.as_sent(tool.parameters, route.traits.tool_schema_rules),
    }


def earlier_arguments(call: ToolCall) -> str:
    """A call's arguments, to send back. Servers parse them to fill their templates, and fail on broken ones."""
    return "{}" if call.arguments is None else call.raw_arguments


def answer_format(route: Route, request: Request, refused: frozenset[str]) -> Json | None:
    """The strictest format that the provider takes for this request, if any, in the flat shape of Responses."""
    if not request.wants_json or not route.traits.takes_response_format:
        return None
    if request.tools and not route.traits.takes_format_beside_tools:
        return None
    if request.schema is None or "json_schema" in refused or not route.facts.takes_schema:
        return None if "json_mode" in refused else {"type": "json_object"}
    described: Json = {"type": "json_schema", "name": "result"}
    if enforceable := schemas.enforceable(request.schema, all_required=True):
        return described | {"schema": enforceable, "strict": True}
    described["schema"] = request.schema
    if route.wire == "responses":  # Only Chat Completions is lax unless told otherwise.
        described["strict"] = False
    return described


def price_bound(route: Route, request: Request) -> Json:
    """The parameter that holds a call under a dollar cap to the price that was reserved."""
    if request.max_price and route.traits.price_bound == "service_tier":
        return {"service_tier": "default"}  # Otherwise the project's own applies, which may cost double.
    if request.max_price and route.traits.price_bound == "max_price":
        input_rate, output_rate = request.max_price
        return {
            "provider": {"max_price": {"prompt": input_rate / _MICRO, "completion": output_rate / _MICRO}}
        }
    return {}


def read_usage(payload: Json, input_key: str, output_key: str) -> Usage | None:
    usage = payload.get("usage")
    prompt = common.token_count(usage, input_key)
    output = common.token_count(usage, output_key)
    # Some servers fill in zeros for what they do not count, and no real prompt is empty.
    if not isinstance(usage, dict) or not prompt or output is None:
        return None
    # Others count reasoning only in the total.
    total = common.token_count(usage, "total_tokens") or 0
    output = max(output, total - prompt)
    details = usage.get(f"{input_key}_details")
    cached = min(common.token_count(details, "cached_tokens") or 0, prompt)
    written = min(common.token_count(details, "cache_write_tokens") or 0, prompt - cached)
    tier = payload.get("service_tier")
    if not isinstance(tier, str):
        tier = None
    return Usage(prompt, output, cached, written, _reported_cost(usage), tier)


def _reported_cost(usage: Json) -> int | None:
    """The micro-dollars that the provider says it charged, or None unless it gives every part of that."""
    if "cost" not in usage:
        return None
    amounts = [usage["cost"]]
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
