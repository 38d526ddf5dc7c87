"""What the steps of a run share: its board, and its tree's digests and skills. Each is an index into logs."""

import json

from awp_celery.engine.delegation.memory.digests import SHORT_SHA
from awp_celery.json_object import Json
from awp_celery.runlog.events import Event, Kind
from awp_celery.store.connection import Connection, Payloads
from awp_celery.store.indexes import topic_id
from awp_celery.store.leases import Lease, under_lease


class Board:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def post(self, lease: Lease, call_id: str, entry: Json) -> int:
        """The entry's place in the log, the same for every repeat of the call."""
        payloads = Payloads()
        payload = payloads.add({"step": lease.step, **entry})
        args = {"call": call_id, "topic": topic_id(entry["topic"]), "payload": payload}
        return int(under_lease(self._connection, lease, "post_entry", args, payloads).value)

    def posts(
        self, run_id: str, count: int, topic: str | None = None, *, after_seq: int = 0, after_stamp: int = 0
    ) -> list[Event]:
        args = {"run": run_id, "count": count, "topic": topic_id(topic) if topic else None}
        after = {"after_seq": str(after_seq), "after_stamp": str(after_stamp)}
        flat = self._connection.script("read_board", args | after).entries
        return [
            Event(int(seq), int(stamp), Kind.BOARD_POSTED, json.loads(data))
            for seq, stamp, data in zip(flat[::3], flat[1::3], flat[2::3], strict=True)
        ]

    def digest(self, run_id: str, sha: str) -> Json | None:
        """`sha` may be shortened as prompts show it."""
        found = self._read(run_id, "digests", sha[:SHORT_SHA])
        return next((each["digest"] for each in found if each["sha"].startswith(sha)), None)

    def digests(self, run_id: str) -> list[Json]:
        return [each["digest"] for each in self._read(run_id, "digests")]

    def skill(self, run_id: str, name: str) -> str | None:
        return next((each["text"] for each in self._read(run_id, "skills", name)), None)

    def skill_names(self, run_id: str) -> list[str]:
        reply = self._connection.script("read_shelf", {"run": run_id, "shelf": "skills", "names_only": True})
        return sorted(name.decode() for name in reply.entries)

    def _read(self, run_id: str, shelf: str, name: str | None = None) -> list[Json]:
        reply = self._connection.script("read_shelf", {"run": run_id, "shelf": shelf, "name": name})
        return [json.loads(entry) for entry in reply.entries]
