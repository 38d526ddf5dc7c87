"""The manifest's `security` section."""

from typing import Annotated, Any, Literal

from awp_celery.definition.models.capabilities import CallRate
from awp_celery.definition.models.orchestration import Duration
from awp_celery.definition.models.section import (
    Amount,
    Choice,
    Count,
    FilePath,
    Names,
    PositiveCount,
    Section,
    Values,
)


class BreakerRules(Section):
    """When a circuit breaker opens, and how it closes again."""

    failure_threshold: PositiveCount = 5
    reset_timeout: Amount = 60
    half_open_max_calls: PositiveCount = 1


class CircuitBreaker(BreakerRules):
    enabled: bool = False
    per_agent: bool | BreakerRules = False
    per_tool: bool | Values = False
    monitored_exceptions: Names = ()


class Rates(Section):
    """The throttles that can be set for a workflow or for each agent. A rate of None or 0 does not throttle."""

    max_calls_per_minute: Count | None = None
    max_llm_calls_per_minute: Count | None = None
    max_tool_calls_per_minute: Count | None = None
    max_tokens_per_minute: Count | None = None


class RateLimit(Rates):
    enabled: bool = False
    max_calls_per_minute: Count = 60
    per_agent: bool | Rates = False
    per_tool: Count | dict[str, Count | CallRate] | None = None
    burst_multiplier: Amount = 1.5

    def for_tool(self, name: str) -> int | CallRate | None:
        """The rate that `per_tool` allows this tool: its own entry, else the one for all tools."""
        if not isinstance(self.per_tool, dict):
            return self.per_tool
        for_all = self.per_tool.get("max_calls_per_minute")
        return self.per_tool.get(name, for_all)


class AccessRule(Section):
    """The tools that are denied or granted to the agents whose names match the pattern `agent`."""

    agent: str
    deny_tools: Names = ()
    allowed_tools: Names | None = None
    override: Any = None


class AccessControl(Section):
    enabled: bool = False
    default_policy: Annotated[Literal["allow", "deny"], Choice] = "allow"
    rules: tuple[AccessRule, ...] = ()
    agent_policies: Any = None


class Secrets(Section):
    provider: str = "env"
    path: FilePath | None = None
    required: Names = ()
    never_log: bool | Names = True


class Approval(Section):
    """The tools whose calls wait for a person, and how long they wait."""

    tools: Names = ()
    timeout: Duration | None = None


class Security(Section):
    circuit_breaker: CircuitBreaker = CircuitBreaker()
    rate_limit: RateLimit = RateLimit()
    access_control: AccessControl = AccessControl()
    approval: Approval = Approval()
    share_across_tenants: bool = False
    secrets: Secrets = Secrets()
    secrets_backend: str = "env"
    audit_security_events: bool = False
