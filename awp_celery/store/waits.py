"""The steps of all runs that wait for a person's signal."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypedDict

from awp_celery.errors import UnknownRun
from awp_celery.runlog.event_data import StepPaused
from awp_celery.runlog.events import Kind
from awp_celery.store.connection import Arguments, Connection
from awp_celery.store.log import Log, signal_wakeup

_FIRST_CURSOR = "0"


@dataclass(frozen=True, slots=True)
class Indexed:
    """One wait. `run` is the root of `asking_run`, and `workflow` and `tenant` are the root's."""

    run: str
    asking_run: str
    step: str
    workflow: str
    since_ms: int
    now_ms: int
    event: StepPaused
    tenant: str | None = None


class _OldWait(TypedDict):
    """See index_old_waits.lua."""

    run: str
    step: str
    name: str
    seq: int
    since_ms: int


class Waits:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def oldest(self, count: int, wanted: Mapping[str, str]) -> list[Indexed]:
        """Up to `count` waits, oldest first, of the root runs whose fields have the `wanted` values."""
        self._index_old_waits()
        found: list[Indexed] = []
        position: Arguments = {"start": 0}
        while position and len(found) < count:
            args = {"count": count - len(found), "wanted": wanted, **position}
            reply = self._connection.script("list_waits", args)
            for about, payload in zip(reply.entries[::2], reply.entries[1::2], strict=True):
                found.append(Indexed(**json.loads(about), event=json.loads(payload)))
            position = reply.value
        return found

    def _index_old_waits(self) -> None:
        """Add the waits that a release with no index has stored. Once none of its workers is left, this is one look."""
        cursor = _FIRST_CURSOR
        while True:
            reply = self._connection.script("find_old_waits", {"cursor": cursor})
            if not reply.value.get("searched"):
                return
            cursor = reply.value["cursor"]
            waits = [wait for entry in reply.entries for wait in self._wait_in_log(entry.decode())]
            is_last = cursor == _FIRST_CURSOR
            if waits or is_last:
                self._connection.script("index_old_waits", {"waits": waits, "is_last": is_last})
            if is_last:
                return

    def _wait_in_log(self, entry: str) -> Iterator[_OldWait]:
        """The step's latest wait, unless its run has gone or that wait is no longer one for a signal."""
        run_id, _, step = entry.partition("|")
        with suppress(UnknownRun):
            events = Log(self._connection).read(run_id, outlines=True).events
            latest = next(
                event
                for event in reversed(events)
                if event.kind == Kind.STEP_WAITING and event.data["step"] == step
            )
            if signal := json.loads(latest.read(StepPaused).get("details") or "{}").get("signal"):
                yield _OldWait(
                    run=run_id, step=step, name=signal_wakeup(signal), seq=latest.seq, since_ms=latest.at_ms
                )
