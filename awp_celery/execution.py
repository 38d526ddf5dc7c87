"""The public contract of an executor: a function from an Execution to an ExecutionResult."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True, kw_only=True)
class Execution:
    """One request to an executor."""

    # The same when this execution is made again after a crash, so it serves as an idempotency key.
    key: str
    agent: str
    system: str
    prompt: str
    # The JSON Schema of the answer, if the agent has one.
    schema: dict[str, Any] | None
    # What has been reserved for it. The executor has to stay within these.
    max_tokens: int
    max_cost_usd: float | None
    timeout_seconds: float
    options: Mapping[str, Any]
    secrets: Mapping[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, slots=True)
class ExecutionResult:
    """What an executor gives back. An amount that is None is charged at its ceiling."""

    # The answer, or text that holds it.
    output: Mapping[str, Any] | str
    tokens: int | None = None
    cost_usd: float | None = None
