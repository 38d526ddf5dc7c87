"""Finds a step, and stops it from outside."""

from collections.abc import Iterator
from functools import partial
from typing import cast

from awp_celery.errors import InvalidInput
from awp_celery.runlog.events import Outcome, to_json
from awp_celery.store.connection import Connection, encode
from awp_celery.store.keys import key
from awp_celery.store.log import newer_format

_SCAN_BATCH = 1000


class Revoking:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def open_steps(self) -> Iterator[tuple[str, str]]:
        """The run and the id of each step that has not settled, read from the due index in batches."""
        cursor = 0
        while True:
            scan = partial(self._connection.redis.zscan, key("due"), cursor, "*|*", _SCAN_BATCH)
            cursor, entries = cast(tuple[int, list[tuple[bytes, float]]], self._connection.do(scan))
            for entry, _ in entries:
                run, _, step = entry.decode().partition("|")
                yield run, step
            if not cursor:
                return

    def stop(self, run: str, step: str, outcome: Outcome, sent_ms: int, role: str | None = None) -> bool:
        """Settle the step, unless it was scheduled after `sent_ms` or is of another role. Gives whether it did."""
        payload = encode({"step": step, **to_json(outcome)})
        args = {"run": run, "step": step, "payload": payload, "sent_ms": sent_ms, "role": role}
        answer = self._connection.script("revoke_step", args).value
        if answer == "newer":
            raise newer_format(run)
        if answer == "held":
            raise InvalidInput(
                f"An older worker is running the step that started run {run}. Revoke that step, or try again."
            )
        return bool(answer == "revoked")
