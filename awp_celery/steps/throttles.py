"""Says which throttles stand before a step, a model call or a tool call. The store applies them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Literal

from awp_celery.definition.models.capabilities import CallRate, Tools, calls_per_hour, calls_per_minute
from awp_celery.definition.models.security import BreakerRules, Rates
from awp_celery.engine.step_policy import agent_of
from awp_celery.llm.routing import Route
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import Settings
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.model_calls.outages import provider_limiter
from awp_celery.store.throttles import Breaker, Limiter

_MINUTE_MS = 60_000
_HOUR_MS = 60 * _MINUTE_MS
_LONGEST_RESET_SECONDS = 365 * 86400


def admit_step(attempt: Attempt) -> None:
    """Return once the attempt may start. Until then the step is parked, and an open circuit breaker fails it."""
    if not attempt.kind.is_agent:
        return
    limiters = list(_declared(attempt, "max_calls_per_minute"))
    breaker = _breaker(attempt)
    if not limiters and not breaker:
        return
    open_ms = attempt.store.admit(limiters, breaker)
    if open_ms is None:
        return
    is_per_agent = attempt.workflow.manifest.security.circuit_breaker.per_agent
    whose = _agent_name(attempt) if is_per_agent else attempt.workflow.name
    when = f"in {math.ceil(open_ms / 1000)} s" if open_ms else "once the trial under way has succeeded"
    raise failure(
        Reason.CIRCUIT_OPEN,
        f"The circuit breaker of {whose} is open after repeated failures, so the step was not run. Retry {when}.",
    )


def model_limiters(attempt: Attempt, target: Route) -> list[Limiter]:
    limiters = [
        provider_limiter(target),
        *_declared(attempt, "max_llm_calls_per_minute"),
        *_declared(attempt, "max_tokens_per_minute"),
        *_operators(attempt.settings, target),
    ]
    loop = attempt.workflow.loop
    most = loop.worker_policy.enforced.rate_limiting.max_llm_calls_per_minute if loop else None
    if most and attempt.kind.is_delegate:
        limiters.append(_per_minute(attempt, "worker_policy.enforced.rate_limiting", "", most))
    return limiters


def tool_limiters(attempt: Attempt, options: Tools | None, tool: str) -> list[Limiter]:
    limiters = list(_declared(attempt, "max_tool_calls_per_minute"))
    rules = attempt.workflow.manifest.security.rate_limit
    if rules.enabled:
        limiters += _of_rate(attempt, "per_tool", tool, rules.for_tool(tool))
    if options and tool in options.overrides:
        subject = f"{tool} in {_agent_name(attempt)}"
        limiters += _of_rate(attempt, "rate_limit", subject, options.overrides[tool].rate_limit)
    return limiters


def _of_rate(attempt: Attempt, key: str, subject: str, rate: int | CallRate | None) -> Iterator[Limiter]:
    if most := calls_per_minute(rate):
        yield _per_minute(attempt, key, subject, most)
    if most := calls_per_hour(rate):
        limiter = _per_minute(attempt, f"{key}.max_per_hour", subject, most)
        yield replace(limiter, window_ms=_HOUR_MS)


def _agent_name(attempt: Attempt) -> str:
    """The name that the step is throttled under. Delegates share one, since their manager invents their names."""
    if attempt.kind.is_delegate:
        return "worker"
    agent = agent_of(attempt.workflow, attempt.spec)
    return agent.id if agent else attempt.spec.kind


def _declared(attempt: Attempt, key: str) -> Iterator[Limiter]:
    """The limiters that `security.rate_limit` sets under this key, for the workflow and for the step's agent."""
    rules = attempt.workflow.manifest.security.rate_limit
    if not rules.enabled:
        return
    if most := getattr(rules, key):
        subject = _agent_name(attempt) if rules.per_agent is True else ""
        yield _per_minute(attempt, key, subject, most)
    if isinstance(rules.per_agent, Rates) and (most := getattr(rules.per_agent, key)):
        yield _per_minute(attempt, key, _agent_name(attempt), most)


def _per_minute(attempt: Attempt, key: str, subject: str, most: int) -> Limiter:
    for_whom = f" for {subject}" if subject else ""
    message = f"It waits its turn under {key} ({most:,}{for_whom})."
    counts: Literal["calls", "tokens"] = "tokens" if key == "max_tokens_per_minute" else "calls"
    return Limiter(f"workflow|{attempt.workflow.name}|{key}|{subject}", message, most, _MINUTE_MS, counts)


def _operators(settings: Settings, target: Route) -> Iterator[Limiter]:
    """The limiters that the operator's `model_limits` set for this model, its provider or its endpoint."""
    for pattern, limit in settings.model_limits.items():
        if pattern not in (target.provider, target.endpoint) and not fnmatchcase(target.model, pattern):
            continue
        name = f"operator|{pattern}"
        told = f"It waits its turn under model_limits for {pattern}:"
        if most := limit.requests_per_minute:
            # Providers count over much less than a minute, so it is spread over windows of about a second.
            share = max(1, most // 60)
            window_ms = math.ceil(share * _MINUTE_MS / most)
            yield Limiter(f"{name}|requests", f"{told} {most:,} requests a minute.", share, window_ms)
        if most := limit.tokens_per_minute:
            yield Limiter(f"{name}|tokens", f"{told} {most:,} tokens a minute.", most, _MINUTE_MS, "tokens")
        if most := limit.in_flight:
            yield Limiter(f"{name}|in_flight", f"{told} {most:,} in flight.", most)


def _breaker(attempt: Attempt) -> Breaker | None:
    rules = attempt.workflow.manifest.security.circuit_breaker
    if not rules.enabled:
        return None
    if isinstance(rules.per_agent, BreakerRules):
        rules = rules.model_copy(update=rules.per_agent.model_dump(exclude_unset=True))
    subject = _agent_name(attempt) if rules.per_agent else ""
    return Breaker(
        name=f"{attempt.workflow.name}|{subject}",
        threshold=rules.failure_threshold,
        reset_ms=round(min(rules.reset_timeout, _LONGEST_RESET_SECONDS) * 1000),
        trials=rules.half_open_max_calls,
        trial_ms=round(attempt.clock.limit_seconds * 1000),
    )
