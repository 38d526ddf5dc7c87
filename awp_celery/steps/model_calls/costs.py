"""What a model call may cost, what it did cost, and what is said when a cap cannot pay for it."""

from dataclasses import dataclass

from awp_celery.engine.caps import MICRO
from awp_celery.llm.prices import Price, price_of
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Reply, Request
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import cut_short
from awp_celery.steps.journal import digest_of
from awp_celery.store.journal import Quote, Unaffordable

# No model has written much of an answer this soon after it was asked.
_BLIP_MS = 2000


@dataclass(frozen=True, slots=True)
class Charge:
    # By resource. None: the cost is unknown, and the whole reservation is charged.
    spent: dict[str, int] | None
    # The call failed at once, so it is charged for its input at most.
    is_blip: bool = False


def charge_for(answer: Reply | ModelError, took_ms: int, quote: Quote, price: Price | None) -> Charge:
    if usage := answer.usage:
        cost = price.cost(usage) if price else usage.cost_micro_usd
        return Charge({"tokens": usage.total} | ({} if cost is None else {"micro_usd": cost}))
    if isinstance(answer, Reply):
        return Charge(None)
    if not answer.maybe_billed:
        return Charge({})
    if not answer.before_answer or took_ms > _BLIP_MS:
        return Charge(None)
    spent = {"tokens": quote.input_tokens}
    if quote.input_price is not None:
        spent["micro_usd"] = -(-quote.input_tokens * quote.input_price // MICRO)
    return Charge(spent, is_blip=True)


def price_for(attempt: Attempt, target: Route) -> Price | None:
    """Warns or fails where a dollar cap would otherwise be silently off, or rest on a guess."""
    price = price_of(target, attempt.settings.prices)
    remedy = f"Set AWP_PRICES='{{\"{target.model}\": [INPUT, OUTPUT]}}' on the workers, in dollars per million tokens."
    if price and price.family:
        rates = f"${price.input.base / MICRO:g} and ${price.output.base / MICRO:g}"
        attempt.warnings.append(
            f"{target.model} is not in the price list, so it is counted at the highest prices of {price.family}: "
            f"{rates}. {remedy}"
        )
    elif price is None and attempt.needs_prices:
        raise cut_short(
            Reason.NO_PRICE, f"The run has a dollar cap, but {target.model} has no known price. {remedy}"
        )
    elif price is None and attempt.has_dollar_cap:
        attempt.warnings.append(f"{target.model} has no known price, so no dollar cap holds for it. {remedy}")
    return price


def sample_name(target: Route, request: Request) -> str | None:
    """Requests with the same name differ only in their messages. None for one that goes on from earlier turns."""
    if any(message["role"] not in ("system", "user") for message in request.messages):
        return None
    return digest_of(
        target.address, target.model, request.tools, request.tool_choice, request.schema, request.json
    )


def shortfall(refusal: Unaffordable) -> str:
    free = max(refusal.free, 0)
    if refusal.tenant:
        amounts = (
            f"daily_tokens: the next call may need {refusal.need:,} tokens and {free:,} are left"
            if refusal.short == "tokens"
            else f"daily_usd: the next call may cost ${refusal.need / MICRO:.6f} and ${free / MICRO:.6f} is left"
        )
        return (
            f"Tenant {refusal.tenant} has reached its {amounts}. Retry after 00:00 UTC, or raise the limit."
        )
    if refusal.short == "tokens":
        return (
            f"max_total_tokens reached: the next call may need {refusal.need:,} tokens and {free:,} are left."
        )
    return f"max_cost_usd reached: the next call may cost ${refusal.need / MICRO:.6f} and ${free / MICRO:.6f} is left."
