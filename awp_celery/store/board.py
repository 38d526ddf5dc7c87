"""What the steps of a run share: its board, and its tree's digests and skills. Each is an index into logs."""

import json

from awp_celery.runlog.digests import SHORT_SHA, Digest, DigestMade
from awp_celery.runlog.event_data import BoardPost, SkillStored
from awp_celery.runlog.events import Event, Kind, Shape
from awp_celery.store.connection import Connection, Payloads
from awp_celery.store.drafts import Shelf, topic_id
from awp_celery.store.leases import Lease, under_lease


class Board:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def post(self, lease: Lease, call_id: str, entry: BoardPost) -> int:
        """Add a post. Gives its place in the log, which is the same for every repeat of the call."""
        payloads = Payloads()
        payload = payloads.add_event({"step": lease.step, **entry}, in_one_piece=True)
        args = {"call": call_id, "topic": topic_id(entry["topic"]), "payload": payload}
        return int(under_lease(self._connection, lease, "post_entry", args, payloads).value)

    def posts(
        self, run_id: str, count: int, topic: str | None = None, *, after_seq: int = 0, after_stamp: int = 0
    ) -> list[Event]:
        """Up to `count` of the run's board posts, oldest first."""
        args = {
            "run": run_id,
            "count": count,
            "topic": topic_id(topic) if topic else None,
            "after_seq": str(after_seq),
            "after_stamp": str(after_stamp),
        }
        rows = self._connection.script("read_board", args).rows(3)
        return [Event(int(seq), int(stamp), Kind.BOARD_POSTED, json.loads(data)) for seq, stamp, data in rows]

    def digest(self, run_id: str, sha: str) -> Digest | None:
        """The digest with this SHA, if the run's tree has made one. The SHA may be shortened as prompts show it."""
        for made in self._read(run_id, "digests", DigestMade, sha[:SHORT_SHA]):
            if made["sha"].startswith(sha):
                return made["digest"]
        return None

    def digests(self, run_id: str) -> list[Digest]:
        return [made["digest"] for made in self._read(run_id, "digests", DigestMade)]

    def skill(self, run_id: str, name: str) -> str | None:
        """The text of the skill that the run's tree last stored under this name, if any."""
        stored = self._read(run_id, "skills", SkillStored, name)
        return stored[0]["text"] if stored else None

    def skill_names(self, run_id: str) -> list[str]:
        reply = self._connection.script("read_shelf", {"run": run_id, "shelf": "skills", "names_only": True})
        return sorted(name.decode() for name in reply.entries)

    def _read(self, run_id: str, shelf: Shelf, shape: type[Shape], name: str | None = None) -> list[Shape]:
        """The data of the events on a shelf, which has this shape: all of them, or the one with this name."""
        reply = self._connection.script("read_shelf", {"run": run_id, "shelf": shelf, "name": name})
        return [json.loads(entry) for entry in reply.entries]
