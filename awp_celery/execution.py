"""The public contract of an executor: a function from an `Execution` to an `ExecutionResult`.

An executor runs an agent in place of the built-in loop. A package offers one in the entry-point group
`awp_celery.executors`, and an agent's file chooses it by that name. The function may be `async`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True, kw_only=True)
class Execution:
    """One request to an executor: what the agent is asked, and how much it may spend on that."""

    # This is the same when the execution is made again after a crash, so it serves as an idempotency key.
    key: str
    # The agent's id.
    agent: str
    # The system prompt and the user message, as the built-in agent would have been given them.
    system: str
    prompt: str
    # The JSON Schema of the answer, if the agent has one.
    schema: dict[str, Any] | None
    # The ceilings that have been reserved for this execution. The executor has to stay within them.
    max_tokens: int
    max_cost_usd: float | None
    timeout_seconds: float
    # The `options` in the `executor` section of the agent's file.
    options: Mapping[str, Any]
    # The values of the secrets that the same section declares, by name.
    secrets: Mapping[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, slots=True)
class ExecutionResult:
    """An executor's answer, and what it spent on that. An amount that is None is charged at its ceiling."""

    # The agent's result as an object, or text that holds it.
    output: Mapping[str, Any] | str
    tokens: int | None = None
    cost_usd: float | None = None
