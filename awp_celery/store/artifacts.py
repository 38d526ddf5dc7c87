"""The versions of each suite's prompts, and the records of its epochs. They outlive the runs that made them.

A suite belongs to one tenant, or to the runs that have none. A version never changes once it is written.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import NamedTuple, cast

from awp_celery.runlog.artifacts import EpochRecord, Pinned, Version, built_in
from awp_celery.store.connection import Connection
from awp_celery.store.keys import key
from awp_celery.store.leases import Lease, under_lease

# A suite keeps the records of so many epochs, and the oldest go first.
MOST_EPOCHS = 200


class SuiteId(NamedTuple):
    name: str
    tenant: str | None

    @property
    def arguments(self) -> dict[str, str]:
        """How a script is told of the suite."""
        return {"suite": self.name, "tenant": self.tenant or ""}

    @property
    def identity(self) -> str:
        """The id in its keys. No tenant has a `|` in its name, so no two suites meet."""
        return f"{self.tenant or ''}|{self.name}"


@dataclass(frozen=True, slots=True)
class StoredVersion:
    version: int
    text: str
    # The version that it was made from, and the run that made it.
    parent: int
    run_id: str
    created_ms: int


class Artifacts:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._redis = connection.redis

    def active(self, suite: SuiteId) -> Pinned | None:
        """The active version of all six, as of one moment. Gives None if no run has optimized or measured the suite."""
        reply = self._connection.script("read_active_prompts", suite.arguments)
        if reply.value == "unknown":
            return None
        pinned = built_in()
        for entry in map(json.loads, reply.entries):
            pinned[entry["name"]] = Version(version=entry["version"], text=json.loads(entry["text"]))
        return pinned

    def add(self, lease: Lease, suite: SuiteId, name: str, text: str, parent: int) -> int:
        """Store a version without making it active, and give its number.

        The same text from the same parent is stored once, so this is safe to repeat.
        """
        # Lua passes the text on as JSON, since its own decoder refuses half of a surrogate pair.
        encoded = json.dumps(text)
        digest = hashlib.sha256(f"{parent}|{encoded}".encode()).hexdigest()
        args = {**suite.arguments, "name": name, "text": encoded, "parent": parent, "digest": digest}
        return int(under_lease(self._connection, lease, "add_prompt", args).value)

    def activate(
        self, lease: Lease, call_id: str, suite: SuiteId, name: str, version: int, over: int
    ) -> bool:
        """Make a version active in place of `over`. Gives False if a person or another run has chosen another.

        A repeat of `call_id` changes nothing and gives the first answer, so it cannot undo a rollback.
        """
        args = {**suite.arguments, "call": call_id, "name": name, "version": version, "over": over}
        return bool(under_lease(self._connection, lease, "activate_prompt", args).value["activated"])

    def roll_back(self, suite: SuiteId, name: str, version: int) -> None:
        """Make a version active, whichever is now. The caller has checked that it exists."""
        self._connection.do(lambda: self._redis.hset(key("active_prompts", suite.identity), name, version))

    def note_epoch(self, lease: Lease, suite: SuiteId, record: EpochRecord) -> None:
        """Keep an epoch's record, in place of an earlier one of the same run and number."""
        args = {
            **suite.arguments,
            "id": f"{record['run_id']}|{record['epoch']}",
            "record": json.dumps(record),
            "most": MOST_EPOCHS,
        }
        under_lease(self._connection, lease, "note_epoch", args)

    def suites(self, tenant: str | None) -> list[str]:
        names = self._connection.do(lambda: self._redis.smembers(key("suites", tenant or "")))
        return sorted(name.decode() for name in cast(set[bytes], names))

    def versions(self, suite: SuiteId, name: str) -> list[StoredVersion]:
        """The stored versions of one artifact, from 1 upwards."""
        versions = key("prompts", f"{suite.identity}|{name}")
        entries = cast(list[bytes], self._connection.do(lambda: self._redis.lrange(versions, 0, -1)))
        return [
            StoredVersion(
                each["version"], json.loads(each["text"]), each["parent"], each["run"], each["created_ms"]
            )
            for each in map(json.loads, entries)
        ]

    def epochs(self, suite: SuiteId) -> list[tuple[int, EpochRecord]]:
        """The epochs' records, oldest first, each with the time in milliseconds at which it was first noted."""
        stored = self._connection.script("read_epochs", suite.arguments).entries
        stamps, records = stored[::2], stored[1::2]
        return [
            (int(float(stamp)) // 1000, json.loads(record))
            for stamp, record in zip(stamps, records, strict=True)
        ]
