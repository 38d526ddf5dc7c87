"""Notices of ended runs that their receivers have not accepted yet."""

import json
from dataclasses import dataclass
from typing import cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key


@dataclass(frozen=True, slots=True)
class Notice:
    """What a webhook is told of a run's end."""

    id: str
    url: str
    run: str
    workflow: str
    status: str
    ended_ms: int
    # The number of this try to deliver it, from 1.
    attempt: int
    reason: str | None = None


class Webhooks:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, count: int, hold_seconds: float) -> list[Notice]:
        """Take the notices that are due. Each comes due again after `hold_seconds`, unless it is settled."""
        args = {"count": count, "hold_ms": round(hold_seconds * 1000)}
        reply = self._connection.script("take_webhooks", args)
        return [Notice(**json.loads(entry)) for entry in reply.entries]

    def settle(self, notice: Notice, state: str, again_seconds: float | None) -> None:
        """Record in words how a try went. With no `again_seconds`, the notice is not tried again."""
        again_ms = None if again_seconds is None else round(again_seconds * 1000)
        args = {"id": notice.id, "attempt": notice.attempt, "state": state, "again_ms": again_ms}
        self._connection.script("settle_webhook", args)

    def state(self, run_id: str) -> str | None:
        """How the delivery of the run's latest ending stands, in words."""
        found = self._connection.do(lambda: self._connection.redis.hget(key("run", run_id), "webhook_state"))
        return cast(bytes, found).decode() if found else None
