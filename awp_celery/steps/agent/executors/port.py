"""What every kind of executor is given and gives back, and how an execution is charged."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from awp_celery.definition.models.executor import Executor
from awp_celery.engine.caps import MICRO
from awp_celery.execution import Execution
from awp_celery.json_object import Json
from awp_celery.runlog.event_data import CallDetails
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import as_text, encodable, is_number
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.metered.endpoint import Metering

# A reported amount above these is taken for nonsense.
_MOST = {"tokens": 1e12, "cost_usd": 1e6}
# The usage of an execution that is known to have cost nothing.
NOTHING = {"tokens": 0, "cost_usd": 0}


@dataclass(frozen=True, slots=True)
class Underway:
    """What a backend may need while it runs an execution, beyond the public `Execution`."""

    # This tells one run of an execution from another that is made with the same key after a crash.
    attempt_id: str
    # This takes the usage that has been reported so far. Call it before anything that may park the step.
    note_usage: Callable[[object], None]
    # The terms for a backend that can send its model calls through the metered endpoint.
    metering: Metering


@dataclass(frozen=True, slots=True)
class Report:
    """How an execution ended: with an output, or with an error."""

    output: Any = ""
    # This should be {"tokens": ..., "cost_usd": ...}. It is as the executor gave it, so it may be anything.
    usage: object = None
    error: StepFailure | None = None
    # The tool calls that it made, by name and arguments.
    calls: list[tuple[str, Json]] = field(default_factory=list)

    @property
    def text(self) -> str:
        return encodable(as_text(self.output))


class Backend(Protocol):
    """One kind of executor. Its constructor raises StepFailure if it cannot be set up on this worker."""

    def run(self, execution: Execution, underway: Underway) -> Report:
        """Run one execution to its end. A StepFailure that this raises is charged the whole ceiling."""


def not_started(message: str) -> Report:
    return Report(usage=NOTHING, error=failure(Reason.LOAD_ERROR, message))


def outcome_unknown(cause: str) -> StepFailure:
    """The failure of an execution that may have taken effect, and that is not safe to repeat."""
    return failure(
        Reason.OUTCOME_UNKNOWN,
        f"{cause} It may have taken effect, so it was not run again. Check, and then `retry` the run. "
        "If repeating it is safe, set `executor.repeatable: true`.",
        resumes=False,
    )


def micro_usd(dollars: float) -> int:
    # Rounding first keeps a float's own error from adding a micro-dollar.
    return math.ceil(round(dollars * MICRO, 3))


def charge(usage: object, ceiling: Executor) -> tuple[dict[str, int], CallDetails]:
    """The amounts to book by resource, and which of them are estimates.

    An amount that is missing or unusable counts as its ceiling.
    """
    estimates = CallDetails()
    tokens = _amount(usage, "tokens")
    if tokens is None:
        tokens = ceiling.max_tokens
        estimates["estimated"] = True
    spent = {"tokens": math.ceil(tokens)}

    dollars = _amount(usage, "cost_usd")
    has_dollar_ceiling = ceiling.max_cost_usd is not None
    if dollars is None and has_dollar_ceiling:
        dollars = ceiling.max_cost_usd
        estimates["cost_estimated"] = True
    if dollars or has_dollar_ceiling:
        spent["micro_usd"] = micro_usd(dollars or 0)
    return spent, estimates


def excess_of(usage: object, metered: Mapping[str, int]) -> dict[str, int]:
    """The amounts, by resource, by which a reported usage is above what was metered."""
    reported = {
        "tokens": math.ceil(_amount(usage, "tokens") or 0),
        "micro_usd": micro_usd(_amount(usage, "cost_usd") or 0),
    }
    return {name: amount - metered[name] for name, amount in reported.items() if amount > metered[name]}


def declared_secrets(attempt: Attempt, executor: Executor) -> dict[str, str]:
    """The secrets that the executor's section names, by name. One that this worker lacks fails the step."""
    found = attempt.secrets.pick(executor.secrets)
    if missing := [name for name in executor.secrets if name not in found]:
        message = f"This worker has no secret {missing[0]}. Put it in AWP_SECRETS_FILE or its environment."
        raise failure(Reason.LOAD_ERROR, message)
    return found


def _amount(usage: object, name: str) -> float | None:
    if not isinstance(usage, dict):
        return None
    value = usage.get(name)
    if is_number(value) and 0 <= value <= _MOST[name]:
        return value
    return None
