"""Gets a try reserved, and waits in place for that where the step must not be parked."""

import time

from awp_celery.read_only import replace
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import cut_short
from awp_celery.steps.model_calls.ceiling import Ceiling, most_micro_usd
from awp_celery.steps.model_calls.preparing import Try
from awp_celery.steps.throttles import model_limiters
from awp_celery.store.journal import Admission, Quote, Reserved, Staying
from awp_celery.store.throttles import CallTerms

# A step's own code is slow to replay, so it spends a wait of up to this long in place.
_SHORT_WAIT_MS = 2000


def admit(attempt: Attempt, current: Try, terms: CallTerms, ceiling: Ceiling | None) -> Admission:
    """Ask the store to reserve the try, and ask again for as long as the step is told to wait in place."""
    limiters = model_limiters(attempt, current.target)
    relay = current.question.relay
    began = time.monotonic()
    while True:
        if relay:
            relay.check_wanted()
        terms = replace(terms, stays=attempt.waits_in_place, budget_wait=attempt.budget_wait)
        if attempt.code_call:
            waited_ms = round((time.monotonic() - began) * 1000)
            terms = replace(terms, stay_ms=max(0, _SHORT_WAIT_MS - waited_ms))
        quote = _under(ceiling, attempt, current) if ceiling else current.quote
        admission = attempt.store.begin_call(current.id, quote, limiters, terms) if quote else Staying()
        if ceiling and isinstance(admission, Reserved):
            tokens = current.quote.input_tokens + admission.output_tokens
            ceiling.book(current.id, tokens, most_micro_usd(current.quote, admission.output_tokens))
        if not isinstance(admission, Staying):
            return admission
        attempt.stay()


def _under(ceiling: Ceiling, attempt: Attempt, current: Try) -> Quote | None:
    """The quote within the ceiling, or None while calls in flight hold a part of what it needs."""
    if ceiling.micro_usd is not None and current.price is None:
        cause = f"Its executor has a dollar ceiling, but {current.target.model} has no known price."
        raise cut_short(Reason.NO_PRICE, f"{cause} Give one in AWP_PRICES on the workers.")
    quote = ceiling.fitted(current.quote)
    if quote.output_tokens < current.quote.output_tokens and attempt.calls_in_flight:
        return None
    if quote.output_tokens < quote.least_output:
        raise cut_short(Reason.BUDGET_EXHAUSTED, ceiling.shortfall(quote))
    return quote
