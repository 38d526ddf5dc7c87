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

    key: str
    """An idempotency key. It is the same when the execution is made again after a crash."""
    agent: str
    """The agent's id."""
    system: str
    """The system prompt, as the built-in agent would have been given it."""
    prompt: str
    """The user message, as the built-in agent would have been given it."""
    schema: dict[str, Any] | None
    """The JSON Schema of the answer, if the agent has one."""
    max_tokens: int
    """The tokens that have been reserved for this execution. The executor has to stay within them."""
    max_cost_usd: float | None
    """The dollars that have been reserved for it, if any. The executor has to stay within them too."""
    timeout_seconds: float
    """How long it may take."""
    options: Mapping[str, Any]
    """The `options` in the `executor` section of the agent's file."""
    secrets: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The values of the secrets that the same section declares, by name."""


@dataclass(frozen=True, slots=True)
class ExecutionResult:
    """An executor's answer, and what it spent on that. An amount that is None is charged at its ceiling."""

    output: Mapping[str, Any] | str
    """The agent's result as an object, or text that holds it."""
    tokens: int | None = None
    """The tokens that it used."""
    cost_usd: float | None = None
    """The dollars that it spent."""
