"""What a model call may cost, what it did cost, and what is said when a cap cannot pay for it."""

from awp_celery.engine.caps import MICRO
from awp_celery.llm.prices import Price, divide_rounding_up, price_of
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Reply, Request
from awp_celery.read_only import read_only
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import cut_short
from awp_celery.steps.journal import digest_of
from awp_celery.store.journal import Quote, Unaffordable

# No model has written much of an answer this soon after it was asked.
_BLIP_MS = 2000


@read_only
class Charge:
    """What a try is charged."""

    # The amounts by resource. None means that the cost is unknown, and the whole reservation is charged.
    spent: dict[str, int] | None
    # The call failed at once, so it is charged for its input at most.
    is_blip: bool = False


def charge_for(answer: Reply | ModelError, took_ms: int, quote: Quote, price: Price | None) -> Charge:
    """Charge a try what the provider reported, or else the most that it can have been billed."""
    if usage := answer.usage:
        spent = {"tokens": usage.total}
        cost = price.cost(usage) if price else usage.cost_micro_usd
        if cost is not None:
            spent["micro_usd"] = cost
        return Charge(spent)
    if isinstance(answer, Reply):
        return Charge(None)
    if not answer.maybe_billed:
        return Charge({})
    if not answer.before_answer or took_ms > _BLIP_MS:
        return Charge(None)
    spent = {"tokens": quote.input_tokens}
    if quote.input_price is not None:
        spent["micro_usd"] = divide_rounding_up(quote.input_tokens * quote.input_price, MICRO)
    return Charge(spent, is_blip=True)


def price_for(attempt: Attempt, target: Route) -> Price | None:
    """The model's price, or None if it is unknown.

    It warns or fails where a dollar cap would otherwise be silently off, or rest on a guess.
    """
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
    """A name that requests share if they differ only in their messages, so that one's bill can bound another's.

    A request that goes on from earlier turns has none.
    """
    if any(message["role"] not in ("system", "user") for message in request.messages):
        return None
    return digest_of(
        target.address, target.model, request.tools, request.tool_choice, request.schema, request.json
    )


def shortfall(refusal: Unaffordable) -> str:
    """Tell the user which cap cannot pay for the next call, and by how much."""
    free = max(refusal.free, 0)
    if refusal.short == "tokens":
        run_cap = "max_total_tokens"
        tenant_cap = "daily_tokens"
        amounts = f"the next call may need {refusal.need:,} tokens and {free:,} are left"
    else:
        run_cap = "max_cost_usd"
        tenant_cap = "daily_usd"
        amounts = f"the next call may cost ${refusal.need / MICRO:.6f} and ${free / MICRO:.6f} is left"
    if refusal.tenant:
        remedy = "Retry after 00:00 UTC, or raise the limit."
        return f"Tenant {refusal.tenant} has reached its {tenant_cap}: {amounts}. {remedy}"
    return f"{run_cap} reached: {amounts}."
