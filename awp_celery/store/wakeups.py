"""The wakeups that a step can sleep on: a signal, a timer, a message, or the end of a child run."""

from dataclasses import asdict, dataclass
from typing import Any, TypedDict, cast

from awp_celery.store.connection import Connection
from awp_celery.store.leases import Lease, under_lease

# In milliseconds, this is within the 14 digits that Lua's JSON keeps.
_LONGEST_WAIT_SECONDS = 1e10


@dataclass(frozen=True, slots=True)
class Wait:
    """What a step waits for, and for how long."""

    # These two go into the `step.waiting` event, as `suspends` and `details` do.
    reason: str
    message: str
    # The wakeup that ends the wait. With none, only the deadline does.
    name: str | None = None
    # The deadline is the earlier of these two: a time from the first look, and a time by Redis's clock.
    timeout_ms: int | None = None
    until_ms: int | None = None
    # If this time from the first look is over before the deadline, the wait ends with `gave_up`.
    give_up_ms: int | None = None
    # Whether it waits for a person or a timer of the workflow's own, which stops the run's clock.
    suspends: bool = False
    # The child run that it waits for. While that is suspended, so is the step.
    child: str | None = None
    details: str | None = None
    # The tool that an approval is for, which a webhook is told.
    tool: str | None = None
    # A wakeup that is taken ahead of `name`. Whoever delivers it must rouse `name`.
    first: str | None = None
    # With no child of the step running, the wait ends with `idle`.
    needs_children: bool = False


class Woken(TypedDict, total=False):
    """How a wait ended. It has one of these fields, or none if the deadline came."""

    # What the wakeup brought.
    payload: Any
    gave_up: bool
    idle: bool


def milliseconds(seconds: float | None) -> int | None:
    """A time for a field of `Wait`, cut down to what a script can hold."""
    if seconds is None:
        return None
    return round(min(seconds, _LONGEST_WAIT_SECONDS) * 1000)


class Wakeups:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, lease: Lease, call_id: str, wait: Wait, worked_ms: int) -> Woken:
        """Journal how the wait ended, and give that `Woken`. Until it has ended, park the step and raise Parked."""
        args = {"call": call_id, "worked_ms": worked_ms, **asdict(wait)}
        reply = under_lease(self._connection, lease, "await_wakeup", args)
        return cast(Woken, reply.first_object())

    def poll(self, lease: Lease, call_id: str, wait: Wait) -> Woken | None:
        """Do as `take` does, but give None in place of parking the step."""
        args = {"call": call_id, "stay": True, **asdict(wait)}
        reply = under_lease(self._connection, lease, "await_wakeup", args)
        if reply.value == "not_yet":
            return None
        return cast(Woken, reply.first_object())
