"""What an executor gives back, and what that costs."""

import math
from dataclasses import dataclass, field
from typing import Any

from awp_celery.definition.models.executor import Executor
from awp_celery.engine.caps import MICRO
from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import as_text, encodable, is_number
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, failure

_MOST = {"tokens": 1e12, "cost_usd": 1e6}
NOTHING = {"tokens": 0, "cost_usd": 0}


@dataclass(frozen=True, slots=True)
class Report:
    output: Any = ""
    # As the executor gave it, so it may be anything.
    usage: Any = None
    error: StepFailure | None = None
    # The tool calls that it made, by name and arguments.
    calls: list[tuple[str, Json]] = field(default_factory=list)

    @property
    def text(self) -> str:
        return encodable(as_text(self.output))


def not_started(message: str) -> Report:
    return Report(usage=NOTHING, error=failure(Reason.LOAD_ERROR, message))


def outcome_unknown(cause: str) -> StepFailure:
    return failure(
        Reason.OUTCOME_UNKNOWN,
        f"{cause} It may have taken effect, so it was not run again. Check, and then `retry` the run. "
        "If repeating it is safe, set `executor.repeatable: true`.",
        resumes=False,
    )


def micro_usd(dollars: float) -> int:
    return math.ceil(round(dollars * MICRO, 3))


def charge(usage: Any, ceiling: Executor) -> tuple[dict[str, int], Json]:
    """What to book, and which amounts are estimates. One that is missing or unusable counts as its ceiling."""
    tokens, dollars = _amount(usage, "tokens"), _amount(usage, "cost_usd")
    spent = {"tokens": ceiling.max_tokens if tokens is None else math.ceil(tokens)}
    estimates = {"estimated": True} if tokens is None else {}
    if dollars is None and ceiling.max_cost_usd is not None:
        dollars, estimates["cost_estimated"] = ceiling.max_cost_usd, True
    if dollars or ceiling.max_cost_usd is not None:
        spent["micro_usd"] = micro_usd(dollars or 0)
    return spent, estimates


def declared_secrets(attempt: Attempt, executor: Executor) -> dict[str, str]:
    found = attempt.secrets.pick(executor.secrets)
    if missing := [name for name in executor.secrets if name not in found]:
        message = f"This worker has no secret {missing[0]}. Put it in AWP_SECRETS_FILE or its environment."
        raise failure(Reason.LOAD_ERROR, message)
    return found


def _amount(usage: Any, name: str) -> float | None:
    value = usage.get(name) if isinstance(usage, dict) else None
    return value if is_number(value) and 0 <= value <= _MOST[name] else None
