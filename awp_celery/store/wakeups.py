"""The wakeups that a step can sleep on: a signal, a timer, or the end of a child run."""

import json
from dataclasses import asdict, dataclass

from awp_celery.json_object import Json
from awp_celery.store.connection import Connection
from awp_celery.store.leases import Lease, LeaseGone, under_lease


@dataclass(frozen=True, slots=True)
class Wait:
    reason: str
    message: str
    name: str | None = None  # with none, only the deadline ends it
    timeout_ms: int | None = None
    until_ms: int | None = None
    # If this ends before the two above, the wait ends with {"gave_up": true}.
    give_up_ms: int | None = None
    # Whether it waits for a person or a timer of the workflow's own, which stops the run's clock.
    suspends: bool = False
    child: str | None = None
    details: str | None = None
    # A wakeup that is taken ahead of `name`. Whoever delivers it must rouse `name`.
    first: str | None = None
    # With no child of the step running, the wait ends with {"idle": true}.
    needs_children: bool = False


def milliseconds(seconds: float | None) -> int | None:
    """For a `Wait`, within the 14 digits that Lua's JSON keeps."""
    return None if seconds is None else round(min(seconds, 1e10) * 1000)


class Wakeups:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, lease: Lease, call_id: str, wait: Wait, worked_ms: int) -> Json:
        """{"payload": ...}, or {} at the deadline. Until then it parks the step and raises LeaseGone."""
        reply = under_lease(
            self._connection, lease, "await_wakeup", {"call": call_id, "worked_ms": worked_ms, **asdict(wait)}
        )
        if reply.value == "waiting":
            raise LeaseGone
        return dict(json.loads(reply.entries[0]))

    def poll(self, lease: Lease, call_id: str, wait: Wait) -> Json | None:
        """Like `take`, but gives None in place of parking the step."""
        args = {"call": call_id, "stay": True, **asdict(wait)}
        entries = under_lease(self._connection, lease, "await_wakeup", args).entries
        return dict(json.loads(entries[0])) if entries else None
