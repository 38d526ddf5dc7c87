"""The manifest's `security` section."""

from typing import Annotated, Any, Literal

from awp_celery.spec.orchestration import Duration
from awp_celery.spec.section import Amount, Choice, Count, FilePath, Names, PositiveCount, Section, Values


class CircuitBreaker(Section):
    enabled: bool = False
    failure_threshold: PositiveCount = 5
    reset_timeout: Amount = 60
    half_open_max_calls: PositiveCount = 1
    per_agent: bool | Values = False
    per_tool: bool | Values = False
    monitored_exceptions: Names = ()


class RateLimit(Section):
    enabled: bool = False
    max_calls_per_minute: Count = 60
    max_llm_calls_per_minute: Count | None = None
    max_tool_calls_per_minute: Count | None = None
    max_tokens_per_minute: Count = 100_000
    per_agent: bool | Values = False
    per_tool: Count | Values = 30
    burst_multiplier: Amount = 1.5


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
    secrets: Secrets = Secrets()
    secrets_backend: str = "env"
    audit_security_events: bool = False
