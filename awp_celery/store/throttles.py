"""Throttles, which hold work back for a time and which all workers share.

There are two kinds of throttle. A *limiter* is a rate limit: a step that finds no room waits in its line, and one that
is let through holds a *permit*. A *breaker* is a circuit breaker: after an agent has failed too often, it refuses that
agent's attempts for a while. A provider's outage is kept in a limiter too, because its line already holds waiters in
order. In lua/lib, limiters.lua, permits.lua, breakers.lua and outages.lua have the rules.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from awp_celery.read_only import as_dict, read_only
from awp_celery.store.connection import Arguments, Connection
from awp_celery.store.leases import Lease, under_lease


@read_only
class Limiter:
    """A limit on calls or tokens, either within any window of time or at one time."""

    name: str
    # What a step that waits here gives as the reason.
    message: str
    # With None, it holds calls back only while a provider refuses them.
    most: int | None = None
    # With None, `most` is how many there may be at one time.
    window_ms: int | None = None
    counts: Literal["calls", "tokens"] = "calls"


@dataclass(frozen=True, slots=True)
class Breaker:
    """A circuit breaker, which opens for `reset_ms` after `threshold` attempts in a row have failed."""

    name: str
    threshold: int
    reset_ms: int
    # How many attempts it then lets through at a time, and how long each may take before another gets its place.
    trials: int
    trial_ms: int


@dataclass(frozen=True, slots=True)
class Backoff:
    """A wait of this request's own, after an error that is no outage."""

    # When it ends, by Redis's clock.
    until_ms: int
    reason: str
    message: str


# How a step waits for budget that others have reserved. One that `stays` keeps its slot while calls are in flight,
# since those end without needing a slot. A child run's ceiling may need this very slot, so then it is parked after
# all, or if it `never_parks`, its call is refused.
BudgetWait = Literal["parks", "stays", "never_parks"]


@read_only
class CallTerms:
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
    budget_wait: BudgetWait = "parks"


@read_only
class Health:
    """What the end of a call says about its provider."""

    # Where the provider is, and the name of the limiter that stands before this model there.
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
    # The provider refused the call for a rate limit of its own.
    throttled: bool = False
    # The wait that the provider asked for.
    named_ms: int = 0
    # If this begins an outage, how long after it the first probe is sent.
    first_probe_ms: int = 0
    # When this same request first found the provider unavailable, by Redis's clock.
    failing_since: int | None = None
    # Whether the step's patience counts from this try, and not from the outage's first delay.
    renews_patience: bool = False
    # The accounts to which the run's tree sends nothing more, and what its steps are told.
    stops: tuple[str, ...] = ()
    stop_message: str = ""


def as_argument(record: Limiter | CallTerms | Health) -> Arguments:
    """The record's fields for a script. Those that are None are left out, since a JSON null is true in Lua."""
    fields = {name: value for name, value in as_dict(record).items() if value is not None}
    if "backoff" in fields:
        fields["backoff"] = as_dict(fields["backoff"])
    return fields


def as_arguments(limiters: Iterable[Limiter]) -> list[Arguments]:
    return [as_argument(limiter) for limiter in limiters]


class Throttles:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def admit(
        self, lease: Lease, limiters: Iterable[Limiter], breaker: Breaker | None, worked_ms: int
    ) -> int | None:
        """Ask the throttles to let an attempt start. Gives None if it may, or else how long the breaker stays open.

        Raises Parked after parking the step, when it has to wait for a limiter.
        """
        args = {
            "limiters": as_arguments(limiters),
            "breaker": as_dict(breaker) if breaker else None,
            "worked_ms": worked_ms,
        }
        answer = under_lease(self._connection, lease, "admit_step", args).value
        return None if answer == "admitted" else int(answer["open_ms"])
