"""What one call's ending tells the fleet about its provider, and the run about its account."""

import hashlib
from dataclasses import replace

from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Reply
from awp_celery.settings import Settings
from awp_celery.steps.model_calls.tries import LONGEST_WAIT_SECONDS, Course, patience_seconds
from awp_celery.store.journal import GaveUp
from awp_celery.store.throttles import Health, Limiter

# After an error of these kinds the provider has read the request and judged it, so it is up.
_JUDGED = ("no_credit", "auth_error", "context_too_long", "bad_request", "not_configured")
_ACCOUNT_DIGITS = 16


def provider_limiter(target: Route) -> Limiter:
    """The throttle that holds a model's calls back, across the fleet, while its provider refuses them."""
    # Workers of format 1 know it by this name too.
    name = f"429|{target.address}|{target.model}"
    return Limiter(name, f"Calls to {target.model} are spread out after a 429 or an outage.")


def accounts_that_stop(target: Route, *, is_fallback: bool) -> tuple[str, ...]:
    """The accounts that keep this call from being sent, if an earlier call of the run has stopped one of them.

    A named fallback gets its own chance, even under a key that has been refused for another model.
    """
    for_model = _account_of(target, for_model_alone=True)
    if is_fallback:
        return (for_model,)
    return (for_model, _account_of(target, for_model_alone=False))


def _account_of(target: Route, *, for_model_alone: bool) -> str:
    """A name for the key at this address, from which the key cannot be had."""
    model = target.model if for_model_alone else ""
    identity = (target.address, target.secrets, model)
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:_ACCOUNT_DIGITS]


def health_after(
    answer: Reply | ModelError, target: Route, course: Course, failing_since: int | None, settings: Settings
) -> Health:
    """What a try's answer says about its provider, for the store to act on when it records the try."""
    health = Health(target.address, provider_limiter(target).name, "up")
    if isinstance(answer, Reply):
        return health
    if answer.stops:
        accounts = [_account_of(target, for_model_alone=True)]
        if answer.stops == "account":
            accounts.append(_account_of(target, for_model_alone=False))
        return replace(health, stops=tuple(accounts), stop_message=answer.message)
    got_a_status = answer.status is not None
    if not answer.unavailable:
        if got_a_status and answer.kind in _JUDGED:
            return health
        return replace(health, state="unknown", reached=got_a_status)
    named_seconds = min(answer.retry_after or 0, LONGEST_WAIT_SECONDS)
    return replace(
        health,
        state="unavailable",
        reached=got_a_status or answer.maybe_billed,
        is_cut=not got_a_status and answer.maybe_billed,
        cause=f"{target.model} at {target.address} {_what_it_does(answer)}.",
        throttled=answer.kind == "rate_limit",
        named_ms=round(named_seconds * 1000),
        first_probe_ms=round(settings.model_retry_seconds * 1000),
        failing_since=failing_since,
        renews_patience=not course.patient,
    )


def outlasted(
    gave_up: GaveUp, last_error: ModelError | None, course: Course, settings: Settings
) -> ModelError:
    """The error of a call that an outage has delayed for as long as it may."""
    cause = last_error.message if last_error else gave_up.cause
    if not course.patient:
        return ModelError("server_error", cause, retryable=False)
    seconds = patience_seconds(course, settings)
    if gave_up.named_ms:
        waited = (
            f"It has asked for no call in the next {gave_up.named_ms / 1000:.0f} s, so none is sent. "
            f"A step waits {seconds:g} s at most."
        )
    else:
        waited = f"The step has waited {seconds:g} s for it."
    remedy = "`retry` the run once it is back, or raise AWP_MODEL_OUTAGE_SECONDS."
    return ModelError("server_error", f"{cause} {waited} {remedy}", retryable=False)


def _what_it_does(error: ModelError) -> str:
    if error.status:
        return f"answers {error.status}"
    return "cuts its connections" if error.maybe_billed else "cannot be reached"
