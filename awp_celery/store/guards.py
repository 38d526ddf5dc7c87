"""Limiters and circuit breakers, which all workers share. lua/lib has their rules."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from awp_celery.engine.events import Json, as_dict
from awp_celery.store.connection import Connection
from awp_celery.store.leases import Lease, LeaseGone, under_lease


@dataclass(frozen=True, slots=True)
class Limiter:
    name: str
    message: str  # why a step waits here
    most: int | None = None  # None: it holds calls back only after a 429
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
class Pace:
    """What a call's ending says about how fast its model may be asked."""

    limiter: str
    pause_ms: int | None = None  # None: it was answered


def as_arguments(limiters: Iterable[Limiter]) -> list[Json]:
    return [{name: value for name, value in as_dict(each).items() if value is not None} for each in limiters]


class Guards:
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
