"""The one path to a model: journal, reserve, send, record, and wait to try again."""

import os
import random
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from awp_celery.engine.events import Json
from awp_celery.engine.start import MICRO
from awp_celery.llm.bounds import prompt_bound
from awp_celery.llm.call import call
from awp_celery.llm.prices import Price, price_of
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import ModelError, Reply, Request, Usage
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.context import StepFailure, failure
from awp_celery.steps.guards import model_limiters, pace_after
from awp_celery.steps.tracing import Tracer
from awp_celery.store.journal import Quote, Recorded, Unaffordable
from awp_celery.store.leases import LeaseGone

# A reply capped below this is rarely worth paying for.
_LEAST_OUTPUT_TOKENS = 64
# For errors that say when to come back. They cost nothing, and the provider expects to be asked again.
_INVITED_RETRIES = 10
_LONGEST_WAIT_SECONDS = 3600


@dataclass(frozen=True, slots=True)
class ModelChoice:
    name: str = ""  # empty: the worker's LLM_MODEL
    provider: str | None = None
    max_tokens: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    reasoning_effort: str | None = None
    fallbacks: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _CutShort:
    """A reply that ran into an output cap which the budget had lowered."""

    output_tokens: int


class ModelCalls:
    """The model calls of one attempt at a step."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._context = attempt.context
        # By the name asked for: the models that have not yet failed in this attempt.
        self._remaining: dict[str, list[str]] = {}
        # A repair's part of repair_budget_fraction, less what its calls have used.
        spec = attempt.context.spec
        self._allowance: int | None = spec.input.get("most_tokens") if spec.kind == "repair" else None
        loop = attempt.context.workflow.loop
        self._tracer = Tracer(attempt.secrets.redact) if loop and loop.trace_enabled else None

    def ask(self, model: ModelChoice, request: Request, previous: tuple[int, Usage] | None = None) -> Reply:
        """`previous` is the last turn's message count and usage, which tighten the reservation."""
        names = self._remaining.setdefault(model.name, list(dict.fromkeys([model.name, *model.fallbacks])))
        while True:
            try:
                target = _route_to(names[0], model)
            except ModelError as error:
                # A missing key is this worker's alone and is not journalled, so it must not choose the model.
                raise _final_failure(error) from None
            try:
                return self._ask_one(replace(model, name=names[0]), target, request, previous)
            except StepFailure as failed:
                if failed.outcome.reason != "provider_error" or len(names) == 1:
                    raise
                del names[0]
                previous = None  # another model counts tokens its own way
                self._context.warnings.append(f"Fell back from {target.model} to {names[0]}: {failed}")

    def _ask_one(
        self, model: ModelChoice, target: Route, request: Request, previous: tuple[int, Usage] | None
    ) -> Reply:
        context = self._context
        request = replace(request, top_p=model.top_p, reasoning_effort=model.reasoning_effort)
        price = self._price(target)
        wanted = model.max_tokens or context.settings.default_output_tokens
        rates = (price.input_ceiling, price.output_ceiling) if price else (None, None)
        quote = Quote(
            target.model, prompt_bound(request, previous), wanted, min(wanted, _LEAST_OUTPUT_TOKENS), *rates
        )
        call_id = self._attempt.call_id("model", model.name, request)
        for earlier_tries in count():
            allowed = self._within_allowance(quote)
            answer, replayed = self._try(f"{call_id}.{earlier_tries}", target, request, allowed, price)
            if self._allowance is not None:
                self._allowance -= _tokens_used(answer, allowed)
            if isinstance(answer, Reply):
                return answer
            if isinstance(answer, _CutShort):
                # Worth asking again only with clearly more room, as after a `retry` with a higher cap.
                quote = replace(quote, least_output=min(wanted, 2 * answer.output_tokens))
                continue
            delay = self._retry_delay(answer, earlier_tries)
            if delay and not replayed:
                context.wait(delay, answer.kind, answer.message)
        raise AssertionError

    def _within_allowance(self, quote: Quote) -> Quote:
        if self._allowance is None:
            return quote
        if (room := self._allowance - quote.input_tokens) < quote.least_output:
            message = "Its next call does not fit in its part of the tokens. Raise repair_budget_fraction."
            raise failure("repair_budget_exhausted", message)
        return replace(quote, output_tokens=min(quote.output_tokens, room))

    def _try(
        self, call_id: str, target: Route, request: Request, quote: Quote, price: Price | None
    ) -> tuple[Reply | ModelError | _CutShort, bool]:
        context = self._context
        context.check_may_continue()
        if context.draining.is_set():
            context.wait(0, "shutdown", "Its worker is shutting down.")
        limiters = model_limiters(context, target)
        with context.clock.paused():
            admission = context.store.journal.begin(
                context.lease, call_id, quote, context.clock.worked_ms, limiters
            )
        if isinstance(admission, Recorded):
            if self._tracer and "trace" in admission.record:
                self._tracer.recorded(call_id, request.messages)
            return _read_record(admission.record), True
        if isinstance(admission, Unaffordable):
            raise failure("budget_exhausted", shortfall(admission))
        started_ms = context.clock.worked_ms
        send, span = partial(self._send, target, request, admission.output_tokens), context.span
        answer = span.model_call(target, request, admission.output_tokens, send) if span else send()
        details: Json = {"ms": context.clock.worked_ms - started_ms}
        if isinstance(answer, ModelError):
            details["error"] = answer.kind
        record: Json = {"reply" if isinstance(answer, Reply) else "error": answer.to_json()}
        if (
            isinstance(answer, Reply)
            and answer.ending == "length"
            and admission.output_tokens < quote.output_tokens
        ):
            record["lowered_to"] = admission.output_tokens
        if self._tracer:
            record["trace"], details["trace"] = self._tracer.entry(request.messages, record), call_id
        pace = pace_after(answer, target, context.settings)
        with context.clock.paused():
            context.store.journal.finish(context.lease, call_id, record, _spent(answer, price), details, pace)
        if self._tracer:
            self._tracer.recorded(call_id, request.messages)
        if isinstance(answer, ModelError):
            context.check_may_continue()
        return _read_record(record), False

    def _send(self, target: Route, request: Request, output_tokens: int) -> Reply | ModelError:
        context = self._context
        try:
            return call(
                target,
                request,
                max_output_tokens=output_tokens,
                timeout=max(context.clock.seconds_left, 0) + 0.001,
                interrupt=context.interrupt,
                limits=context.settings.limits,
            )
        except ModelError as error:
            if context.interrupt.fired:
                raise LeaseGone from None
            return error

    def _retry_delay(self, error: ModelError, earlier_tries: int) -> float:
        settings = self._context.settings
        allowed = settings.model_retries if error.retry_after is None else _INVITED_RETRIES
        if not error.retryable or earlier_tries >= allowed:
            raise _final_failure(error)
        delay = (
            settings.model_retry_seconds * 2**earlier_tries
            if error.retry_after is None
            else error.retry_after
        )
        # Spread out, so that steps refused together do not come back together.
        return float(min(delay, _LONGEST_WAIT_SECONDS) * random.uniform(1, 1.25))

    def _price(self, target: Route) -> Price | None:
        context = self._context
        price = price_of(target, context.settings.prices)
        if price is None and (context.needs_prices or "micro_usd" in context.run.budget):
            remedy = (
                f"Set AWP_PRICES='{{\"{target.model}\": [INPUT, OUTPUT]}}' on the workers, "
                "in dollars per million tokens."
            )
            if context.needs_prices:
                raise failure(
                    "no_price", f"The run has a dollar cap, but {target.model} has no known price. {remedy}"
                )
            context.warnings.append(
                f"{target.model} has no known price, so no dollar cap holds for it. {remedy}"
            )
        return price


def _route_to(name: str, model: ModelChoice) -> Route:
    if name != model.name:  # a fallback shares the agent's provider only if its name points to no other
        with suppress(ModelError):
            return route(name, None, os.environ)
    return route(name, model.provider, os.environ)


def _read_record(record: Json) -> Reply | ModelError | _CutShort:
    if "lowered_to" in record:
        return _CutShort(record["lowered_to"])
    return Reply.from_json(record["reply"]) if "reply" in record else ModelError.from_json(record["error"])


def _spent(answer: Reply | ModelError, price: Price | None) -> dict[str, int] | None:
    if answer.usage is None:
        return {} if isinstance(answer, ModelError) and not answer.maybe_billed else None
    spent = {"tokens": answer.usage.total}
    cost = price.cost(answer.usage) if price else answer.usage.cost_micro_usd
    return spent if cost is None else {**spent, "micro_usd": cost}


def _tokens_used(answer: Reply | ModelError | _CutShort, quote: Quote) -> int:
    if isinstance(answer, _CutShort):
        return quote.input_tokens + answer.output_tokens
    spent = _spent(answer, None)
    return quote.input_tokens + quote.output_tokens if spent is None else spent.get("tokens", 0)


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


def _final_failure(error: ModelError) -> StepFailure:
    error_class = error.kind if error.kind in ("rate_limit", "timeout") else "server_error"
    return failure("provider_error", error.message, error_class if error.retryable else None)
