"""Notices of runs' ends and waits that their receivers have not accepted yet."""

import json
from dataclasses import dataclass
from typing import cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key


@dataclass(frozen=True, slots=True)
class EndNotice:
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


@dataclass(frozen=True, slots=True)
class WaitNotice:
    """What a webhook is told when a step begins to wait for a signal."""

    id: str
    url: str
    run: str
    workflow: str
    # Its `step`, `kind` and `signal`, and the `tool` of an approval.
    wait: dict[str, str]
    began_ms: int
    attempt: int


Notice = EndNotice | WaitNotice


class Webhooks:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, count: int, hold_seconds: float) -> list[Notice]:
        """Take the notices that are due. Each comes due again after `hold_seconds`, unless it is settled."""
        args = {"count": count, "hold_ms": round(hold_seconds * 1000)}
        reply = self._connection.script("take_webhooks", args)
        stored = map(json.loads, reply.entries)
        return [WaitNotice(**each) if "wait" in each else EndNotice(**each) for each in stored]

    def settle(self, notice: Notice, state: str, again_seconds: float | None) -> None:
        """Record in words how a try went. With no `again_seconds`, the notice is not tried again."""
        again_ms = None if again_seconds is None else round(again_seconds * 1000)
        args = {"id": notice.id, "attempt": notice.attempt, "state": state, "again_ms": again_ms}
        self._connection.script("settle_webhook", args)

    def state(self, run_id: str) -> str | None:
        """How the delivery of the run's latest ending stands, in words."""
        found = self._connection.do(lambda: self._connection.redis.hget(key("run", run_id), "webhook_state"))
        return cast(bytes, found).decode() if found else None
