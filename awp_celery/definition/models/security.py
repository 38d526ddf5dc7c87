"""The manifest's `security` section."""

from typing import Annotated, Any, Literal

from awp_celery.definition.models.capabilities import CallRate, calls_per_minute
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
    failure_threshold: PositiveCount = 5
    reset_timeout: Amount = 60
    half_open_max_calls: PositiveCount = 1


class CircuitBreaker(BreakerRules):
    enabled: bool = False
    per_agent: bool | BreakerRules = False
    per_tool: bool | Values = False
    monitored_exceptions: Names = ()


class Rates(Section):
    """None and 0 are no limit."""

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

    def for_tool(self, name: str) -> int | None:
        if not isinstance(self.per_tool, dict):
            return self.per_tool
        return calls_per_minute(self.per_tool.get(name, self.per_tool.get("max_calls_per_minute")))


class AccessRule(Section):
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
