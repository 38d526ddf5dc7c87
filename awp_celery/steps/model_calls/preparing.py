"""Gets a try ready to be reserved: routes it, fits it to its model, and works out the most that it can cost."""

import os
from contextlib import suppress
from datetime import UTC, datetime

from awp_celery.llm.bounds import bound_from_sample
from awp_celery.llm.facts import retirement_warning
from awp_celery.llm.prices import Price
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import ModelError
from awp_celery.llm.wires.common import asks_for_cache
from awp_celery.read_only import read_only, replace
from awp_celery.runlog import kinds
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import Settings
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import cut_short, failure
from awp_celery.steps.model_calls.choice import ModelChoice
from awp_celery.steps.model_calls.costs import price_for, sample_name
from awp_celery.steps.model_calls.fit import Fit
from awp_celery.steps.model_calls.questions import Question, Questions
from awp_celery.steps.model_calls.records import as_call_record
from awp_celery.steps.model_calls.tries import Course
from awp_celery.store.journal import Quote, Sample

# A reply capped below this is rarely worth paying for.
_LEAST_OUTPUT_TOKENS = 64


@read_only
class Try:
    """One try at a question, routed and priced but not yet sent."""

    id: str
    question: Question
    course: Course
    target: Route
    quote: Quote
    price: Price | None
    fit: Fit


def prepare(
    attempt: Attempt, questions: Questions, model: ModelChoice, question: Question, course: Course
) -> Try:
    relay = question.relay
    try:
        target = relay.route() if relay else _route_to(course.model, model, attempt.settings)
    except ModelError as error:
        # A missing key is this worker's alone and is not journalled, so it must not choose the model.
        raise cut_short(Reason.PROVIDER_ERROR, error.message) from None
    if warning := retirement_warning(target.model, target.facts, datetime.now(UTC).date()):
        attempt.warn(warning)

    usual_tokens = model.usual_tokens or attempt.settings.default_output_tokens
    learnt = questions.lessons(question.id, course.model)
    fit = Fit.of(question, target, course.model, learnt, declared=model.max_tokens, usual=usual_tokens)
    question = fit.question

    price = price_for(attempt, target)
    if price and price.output_ceiling and attempt.has_dollar_cap:
        bounded = replace(question.request, max_price=(price.input_ceiling, price.output_ceiling))
        question = replace(question, request=bounded)
    if price and relay:
        price = relay.priced(price, target)
    elif price and asks_for_cache(target, question.request):
        price = price.with_cache_writes()
    choices = relay.body.choices if relay else 1
    wanted = fit.output_cap * choices
    least = max(_LEAST_OUTPUT_TOKENS, relay.body.least_cap if relay else 0) * choices
    # A reply that was cut short is worth asking for again only with clearly more room.
    least = max(least, 2 * questions.cut_short_at(question.id))
    quote = Quote(
        model=target.model,
        input_tokens=fit.input_tokens,
        output_tokens=wanted,
        least_output=min(wanted, least),
        input_price=price.input_ceiling if price else None,
        output_price=price.output_ceiling if price else None,
        sample=None if relay else sample_name(target, question.request),
    )
    if relay and not questions.cut_short_at(question.id):
        # A library's call has a cap far above its likely reply, which would put the whole budget at stake in a crash.
        quote = replace(quote, halved="if_lowered" if fit.is_as_given else "always")
    quote = _within_allowance(attempt, quote, questions.tokens_used)
    return Try(questions.next_try_id(question.id), question, course, target, quote, price, fit)


def tightened(attempt: Attempt, current: Try, sample: Sample) -> Try:
    """The try, with its input bounded by what a similar call was billed."""
    input_tokens = current.quote.input_tokens
    if stored := attempt.store.read_record(sample.run, sample.call):
        record = as_call_record(stored)
        usage = record["reply"]["usage"]
        assert usage is not None  # Only a call whose prompt was measured is kept as a sample.
        messages = record["sent"]["messages"]
        tighter = bound_from_sample(current.question.request, messages, usage["input"], current.target.facts)
        input_tokens = min(input_tokens, tighter)
    return replace(current, quote=replace(current.quote, input_tokens=input_tokens, sample=None))


def _route_to(name: str, model: ModelChoice, settings: Settings) -> Route:
    if name != model.name:  # A fallback shares the agent's provider only if its name points to no other.
        with suppress(ModelError):
            return route(name, None, os.environ, settings)
    return route(name, model.provider, os.environ, settings)


def _within_allowance(attempt: Attempt, quote: Quote, tokens_used: int) -> Quote:
    """Lower the output cap of a repair, which may use only its part of repair_budget_fraction."""
    if attempt.kind is not kinds.REPAIR:
        return quote
    allowance = kinds.REPAIR.input_of(attempt.spec).get("most_tokens")
    if allowance is None:
        return quote
    room = allowance - tokens_used - quote.input_tokens
    if room < quote.least_output:
        message = "Its next call does not fit in its part of the tokens. Raise repair_budget_fraction."
        raise failure(Reason.REPAIR_BUDGET_EXHAUSTED, message)
    return replace(quote, output_tokens=min(quote.output_tokens, room))
