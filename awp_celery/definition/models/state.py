"""The manifest's `state` section."""

from typing import Annotated, Literal

from pydantic import Field

from awp_celery.definition.models.section import Amount, Choice, Count, FilePath, Names, Section, Values


class Persistence(Section):
    enabled: bool = True
    path: FilePath = "data/state"
    format: Annotated[Literal["json", "msgpack"], Choice] = "json"
    interval: Annotated[Literal["per_agent", "per_run", "manual"], Choice] = "per_agent"
    snapshot_on_completion: bool = True


class SharingRule(Section):
    """Lets some agents see some fields of one agent's result, under the strategy `selective`."""

    from_agent: str
    fields: Names = ()
    to_agents: Names = ()
    transform: str | None = None


class Sharing(Section):
    """Which parts of the state each agent sees, and which fields are private."""

    strategy: Annotated[Literal["full", "selective", "isolated"], Choice] = "full"
    rules: tuple[SharingRule, ...] = ()
    never_share: Names = ()
    sensitive_fields: Names = ()
    validation: str = "warn"


class StateLimits(Section):
    max_state_size_mb: Amount = 10
    max_field_size_mb: Amount = 1
    max_fields: Count = 1_000


class State(Section):
    model: Annotated[Literal["shared_dict", "event_sourced", "cqrs"], Choice] = "shared_dict"
    initial: Values = Field(default_factory=dict)
    auto_inject: Values = Field(default_factory=dict)
    required_fields: Names = ()
    persistence: Persistence = Persistence()
    sharing: Sharing = Sharing()
    max_state_size_mb: Amount = 50
    limits: StateLimits = StateLimits()
