"""Makes one tiny real call to a model, with a tool, and says what it cost or what is wrong."""

from collections.abc import Iterator, Mapping
from datetime import date

from awp_celery.engine.caps import MICRO
from awp_celery.errors import InvalidInput
from awp_celery.fleet.checks.doctor import Finding
from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.named_models import doubts_about
from awp_celery.llm.prices import Price, price_of
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import ModelError, Reply, Request, ToolSpec, Usage
from awp_celery.settings import Settings
from awp_celery.steps.model_calls.unmetered import call_fitted

_TOOL = ToolSpec(
    "arithmetic.add",
    "Adds two numbers.",
    {
        "type": "object",
        "properties": {"a": {"type": "number"}, "b": {"type": "number"}},
        "required": ["a", "b"],
    },
)
_PROMPT = "Call the tool to add 2 and 3."
_OUTPUT_TOKENS = 2048
_TIMEOUT_SECONDS = 120
# Each try but the last has taught us something that the server refuses.
_MOST_TRIES = 4
_WIRE_TITLES = {"chat": "Chat Completions", "responses": "Responses", "messages": "Messages"}


def try_model(model: str, environ: Mapping[str, str], settings: Settings, today: date) -> list[Finding]:
    """Call the model from this process. Raises InvalidInput if the settings give it no route, so nothing is sent."""
    try:
        target = route(model, None, environ, settings)
    except ModelError as error:
        raise InvalidInput(error.message) from None
    found = [Finding("model", "ok", _described(target))]
    found += [Finding("model", "warning", *doubt) for doubt in doubts_about(target.model, settings, today)]
    for tries_left in reversed(range(_MOST_TRIES)):
        try:
            reply = _call(target, settings)
        except ModelError as error:
            has_learnt = error.retryable and error.retry_after == 0 and error.kind != "rate_limit"
            if not (has_learnt and tries_left):
                return [
                    *found,
                    Finding("model", "error", f"The call failed ({error.kind}).", _remedy(target, error)),
                ]
            found.append(
                Finding("model", "warning", "A try was refused, and another was made.", error.message)
            )
        else:
            found.append(judge_reply(reply))
            found += judge_cost(reply.usage, price_of(target, settings.prices), target.model)
            break
    return found


def _described(target: Route) -> str:
    server = f"the endpoint {target.endpoint}" if target.endpoint else target.provider
    has_key = any(name in ("authorization", "x-api-key") for name, _ in target.headers)
    credentials = f"this shell's {target.key_variable}" if has_key else "no key"
    return (
        f"{target.model} goes to {server} as {target.wire_model}, at {target.address} "
        f"({_WIRE_TITLES[target.wire]}), with {credentials}."
    )


def _call(target: Route, settings: Settings) -> Reply:
    facts = target.facts
    thinks = facts.thinks == "by_default"
    request = Request(
        ({"role": "user", "content": _PROMPT},),
        tools=(_TOOL,),
        reasoning_effort=_low_effort(facts) if thinks else None,
    )
    return call_fitted(
        target, request, declared=None, usual=_OUTPUT_TOKENS, timeout=_TIMEOUT_SECONDS, limits=settings.limits
    )


def _low_effort(facts: ModelFacts) -> str | None:
    """An effort at which the model still thinks. Some refuse tools only while they do, which a trial must show."""
    if facts.efforts is None:
        return "low"
    return next((effort for effort in facts.efforts if effort != "none"), None)


def _remedy(target: Route, error: ModelError) -> str:
    needs_responses = target.facts.wire == "responses" and target.wire == "chat"
    if needs_responses and error.kind in ("bad_request", "not_configured"):
        return (
            f"{error.message} This model may take tools only on Responses. "
            "Reach it through a named endpoint with `wire: responses`."
        )
    return error.message


def judge_reply(reply: Reply) -> Finding:
    """Judge whether an agent with a tool would work on the model that gave this reply."""
    if reply.ending == "length":
        remedy = "It writes or thinks without end. Check its server's chat template, or use another model."
        return Finding("model", "error", "Its reply was cut off at the output cap.", remedy)
    if any(each.name == _TOOL.name and each.arguments is not None for each in reply.tool_calls):
        return Finding("model", "ok", "It called the tool.")
    if reply.tool_calls:
        remedy = "Use another model for agents with tools, or check the server's tool parser."
        return Finding("model", "error", "It answered with a tool call that cannot be run.", remedy)
    remedy = (
        "Use another model for agents with tools, or turn tools on at its server: "
        "vLLM needs --enable-auto-tool-choice and a --tool-call-parser."
    )
    return Finding("model", "error", "It answered, but did not call the tool.", remedy)


def judge_cost(usage: Usage | None, price: Price | None, model: str) -> Iterator[Finding]:
    if usage is None:
        remedy = "Turn on usage at its server. Until then each call counts as the most that it can have used."
        yield Finding("model", "warning", "It did not say how many tokens it used.", remedy)
        return
    used = f"It used {usage.input_tokens:,} input and {usage.output_tokens:,} output tokens"
    remedy = f"For a dollar cap, give the price of {model} in the setting prices (AWP_PRICES)."
    if usage.cost_micro_usd is not None:
        yield Finding("model", "ok", f"{used}, and cost ${usage.cost_micro_usd / MICRO:.6f}.")
    elif price is None:
        yield Finding("model", "warning", f"{used}. Its price is not known.", remedy)
    elif price.family:
        cost = f"${price.cost(usage) / MICRO:.6f} at the highest prices of its family"
        yield Finding("model", "warning", f"{used}, and cost {cost}.", remedy)
    else:
        yield Finding("model", "ok", f"{used}, and cost ${price.cost(usage) / MICRO:.6f}.")
