"""Limiters and circuit breakers, which all workers share. lua/lib has their rules."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from awp_celery.json_object import Json
from awp_celery.runlog.events import as_dict
from awp_celery.store.connection import Connection
from awp_celery.store.leases import Lease, LeaseGone, under_lease


@dataclass(frozen=True, slots=True)
class Limiter:
    name: str
    message: str  # why a step waits here
    most: int | None = None  # None: it holds calls back only while a provider refuses them
    window_ms: int | None = None  # None: `most` is at one time
    counts: Literal["calls", "tokens"] = "calls"


@dataclass(frozen=True, slots=True)
class Breaker:
    name: str
    threshold: int
    reset_ms: int
    trials: int
    trial_ms: int


@dataclass(frozen=True, slots=True)
class Backoff:
    """A wait of this request's own, after an error that is no outage."""

    until_ms: int  # by Redis's clock
    reason: str
    message: str


@dataclass(frozen=True, slots=True)
class Terms:
    """When a model call may be sent, and how its step waits until then."""

    # The call is refused if the run's tree has stopped sending to one of these.
    accounts: tuple[str, ...] = ()
    backoff: Backoff | None = None
    # The longest that an outage may delay it.
    patience_ms: int = 0
    # The step keeps its slot through any wait for a provider or a throttle.
    stays: bool = False
    # Otherwise it keeps it through a wait for a provider that is no longer than this.
    stay_ms: int = 0


@dataclass(frozen=True, slots=True)
class Health:
    """What the end of a call says about its provider."""

    address: str
    limiter: str
    state: Literal["up", "unavailable", "unknown"]
    # Whether anything listens at the address.
    reached: bool = True
    # The error came at once, and before any of an answer.
    is_blip: bool = False
    # The provider took the request and dropped the connection, so it may bill the prompt.
    is_cut: bool = False
    # What other steps are told while they wait. It holds nothing that the provider wrote.
    cause: str = ""
    throttled: bool = False
    # The wait that the provider asked for.
    named_ms: int = 0
    first_probe_ms: int = 0
    # When this same request first found the provider unavailable, by Redis's clock.
    failing_since: int | None = None
    # Whether the step's patience counts from this try, and not from the outage's first delay.
    renews_patience: bool = False
    # The accounts to which the run's tree sends nothing more, and what its steps are told.
    stops: tuple[str, ...] = ()
    stop_message: str = ""


def as_argument(record: Limiter | Terms | Health) -> Json:
    """Without its empty fields, since a JSON null is true in Lua."""
    fields = {name: value for name, value in as_dict(record).items() if value is not None}
    if "backoff" in fields:
        fields["backoff"] = as_dict(fields["backoff"])
    return fields


def as_arguments(limiters: Iterable[Limiter]) -> list[Json]:
    return [as_argument(limiter) for limiter in limiters]


class Throttles:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def admit(
        self, lease: Lease, limiters: Iterable[Limiter], breaker: Breaker | None, worked_ms: int
    ) -> int | None:
        """None if the attempt may start, else how long the breaker stays open. Raises LeaseGone after parking."""
        args = {"limiters": as_arguments(limiters), "breaker": breaker and as_dict(breaker)}
        answer = under_lease(self._connection, lease, "admit_step", {**args, "worked_ms": worked_ms}).value
        if answer == "waiting":
            raise LeaseGone
        return None if answer == "admitted" else int(answer["open_ms"])
