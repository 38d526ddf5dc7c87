"""The manifest's `communication` section: the message bus and its channels."""

from typing import Annotated, Any, Literal

from pydantic import Field

from awp_celery.definition.models.section import Choice, Count, Names, Seconds, Section, Values


class Bus(Section):
    type: Annotated[Literal["internal", "in_memory", "redis", "nats", "kafka", "rabbitmq"], Choice] = (
        "internal"
    )
    persistence: Annotated[str, Choice] = "run"
    delivery: Annotated[Literal["at_least_once", "at_most_once", "exactly_once"], Choice] = "at_least_once"
    ordering: Annotated[str, Choice] = "fifo"
    max_message_size: Count = 65_536
    max_message_size_kb: Count = 256
    connection: Any = None
    config: Values = Field(default_factory=dict)


class ChannelAccess(Section):
    """The agents that may send on a channel, and those that may read it."""

    publishers: Names = ("*",)
    subscribers: Names = ("*",)


class Channel(Section):
    name: str
    type: Annotated[Literal["direct", "broadcast", "topic", "request_response"], Choice] = "direct"
    description: str = ""
    acl: ChannelAccess = ChannelAccess()
    # A JSON Schema, or the path of one. In a loaded workflow, a path has been replaced by its schema.
    message_schema: Values | str | None = None


class Pattern(Section):
    """A way in which agents are meant to talk, such as request and response."""

    type: str
    timeout: Seconds = 30
    max_rounds: Count = 5


class Communication(Section):
    bus: Bus = Bus()
    channels: tuple[Channel, ...] = ()
    patterns: tuple[Pattern, ...] = ()
    default_channel: str = "direct"
    config: Values = Field(default_factory=dict)
