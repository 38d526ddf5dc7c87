"""Notices of runs' ends and waits that their receivers have not accepted yet."""

import json
from collections.abc import Mapping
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


@dataclass(frozen=True, slots=True)
class Taken:
    # Each notice comes after the id of its receiver, which is one tenant's URLs on one host and port.
    notices: list[tuple[str, Notice]]
    # Whether there were too many to look at in one call.
    has_more: bool


def _notice(stored: bytes) -> Notice:
    fields = json.loads(stored)
    return WaitNotice(**fields) if "wait" in fields else EndNotice(**fields)


class Webhooks:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def take(self, sending: Mapping[str, int], most: int, most_for_one: int, hold_seconds: float) -> Taken:
        """Take the notices that are due and fit beside those that we are `sending`, which are counted by receiver.

        Each comes due again after `hold_seconds`, unless it is settled.
        """
        hold_ms = round(hold_seconds * 1000)
        args = {"sending": sending, "most": most, "most_for_one": most_for_one, "hold_ms": hold_ms}
        reply = self._connection.script("take_webhooks", args)
        notices = [(receiver.decode(), _notice(stored)) for receiver, stored in reply.rows(2)]
        return Taken(notices, reply.value["more"])

    def settle(self, notice: Notice, state: str, again_seconds: float | None) -> None:
        """Record in words how a try went. With no `again_seconds`, the notice is not tried again."""
        again_ms = None if again_seconds is None else round(again_seconds * 1000)
        args = {"id": notice.id, "attempt": notice.attempt, "state": state, "again_ms": again_ms}
        self._connection.script("settle_webhook", args)

    def state(self, run_id: str) -> str | None:
        """How the delivery of the run's latest ending stands, in words."""
        found = self._connection.do(lambda: self._connection.redis.hget(key("run", run_id), "webhook_state"))
        if found:
            return cast(bytes, found).decode()
        archived = self._connection.archive.find(run_id)
        return archived.hash("run").get("webhook_state") if archived else None
