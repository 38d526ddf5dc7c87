"""Finds archived runs and reads them where they lie. Reading writes nothing to Redis, which may be full."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, cast

from awp_celery.definition.files.bundle import Bundle
from awp_celery.errors import ArchiveUnavailable, AwpError, NewerFormat
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.settings import Settings
from awp_celery.store.archive.packing import FILES, Packed, Row, as_bytes
from awp_celery.store.archive.storage import Storage, open_storage
from awp_celery.store.keys import BY_ID, key
from awp_celery.store.pieces import joined

if TYPE_CHECKING:
    from awp_celery.store.connection import Connection

# How many objects' directories a process keeps, and how many parsed keys. A trace asks one journal for each call.
_OPEN_OBJECTS = 4
_PARSED_KEYS = 2


@dataclass(frozen=True, slots=True)
class State:
    """How the fleet's archive stands."""

    archived: int
    # The ended runs that are old enough to move, and have not.
    waiting: int
    # The name of the empty object by which the fleet knows its archive.
    marker: str | None = None
    # Why a worker has failed to use the archive within the last minute.
    cause: str | None = None
    remedy: str | None = None


@dataclass(frozen=True, slots=True)
class Archived:
    """A run that is in the archive. Its object is opened only when something is read from it."""

    archive: "Archive"
    run_id: str
    root: str
    object: str
    # When it was found, by Redis's clock.
    now_ms: int

    @property
    def packed(self) -> Packed:
        return self.archive.open(self.object)

    def rows(self, key_name: str) -> list[Row]:
        return self.archive.parsed_rows(self.object, self._owner_of(key_name), key_name)

    def hash(self, key_name: str) -> dict[str, str]:
        """The fields of one of the run's hashes, or of its root's for a key that a tree shares."""
        return self.archive.parsed_hash(self.object, self._owner_of(key_name), key_name)

    def texts(self, payloads: Sequence[str]) -> list[bytes]:
        """The JSON text of each payload, which is stored as that text or as the digest of a blob."""
        digests = {payload for payload in payloads if not payload.startswith("{")}
        blobs = joined(digests, self.packed.blobs)
        return [blobs.get(payload) or as_bytes(payload) for payload in payloads]

    def record(self, call_id: str) -> Json | None:
        payload = self.hash("journal").get(call_id)
        return json.loads(self.texts([payload])[0]) if payload else None

    def has_received(self, signal_id: str) -> bool:
        """Whether the tree got this signal in its last opening: see signal_run.lua."""
        opening = self.archive.parsed_hash(self.object, self.root, "run").get("opening", 0)
        return f"seen|{opening}|{signal_id}" in self.hash("wakeups")

    def has_event(self, seq: int, stamp: int) -> bool:
        return any(int(_fields_of(row)["at"]) == stamp for row in self.rows("log")[seq - 1 : seq])

    def log_entries(self, first_seq: int, outlines: bool) -> list[bytes]:
        """The events from `first_seq` on, in the shape that `tail` in lua/lib/tail.lua gives."""
        events = [_fields_of(row) for row in self.rows("log")[first_seq - 1 :]]
        shown = "outline" if outlines else "data"
        texts = self.texts([event.get(shown, event["data"]) for event in events])
        entries = []
        for event, text in zip(events, texts, strict=True):
            digest = event["data"] if outlines and "outline" in event else ""
            entries += [
                event["v"].encode(),
                event["at"].encode(),
                event["kind"].encode(),
                text,
                digest.encode(),
            ]
        return entries

    def _owner_of(self, key_name: str) -> str:
        return self.root if BY_ID[key_name].owner == "root run" else self.run_id


def _fields_of(event: Row) -> dict[str, str]:
    return dict(zip(event[1::2], event[2::2], strict=True))


class Archive:
    def __init__(self, connection: "Connection", settings: Settings, *, is_read: bool) -> None:
        """Without `is_read` no run is ever found here. A worker has nothing to do for one, and must not wait on it."""
        self._connection = connection
        self._settings = settings
        self._is_read = is_read
        self.open = lru_cache(_OPEN_OBJECTS)(self._open)
        self.parsed_rows = lru_cache(_PARSED_KEYS)(self._parse_rows)
        self.parsed_hash = lru_cache(_PARSED_KEYS)(self._parse_hash)

    @cached_property
    def storage(self) -> Storage:
        if not self._settings.archive_url:
            raise ArchiveUnavailable(
                "The run has moved to the archive, and this process has none set.",
                remedy="Set AWP_ARCHIVE_URL as it is set for the workers.",
            )
        return open_storage(self._settings)

    def state(self) -> State:
        return State(**self._connection.script("read_archive_state", {}).value)

    def has_bookmark(self, run_id: str) -> bool:
        """Whether this is an archived root run. Only Redis is asked."""
        redis = self._connection.redis
        return bool(self._connection.do(lambda: redis.hexists(key("run", run_id), "archive")))

    def find(self, run_id: str) -> Archived | None:
        """None if the run is in Redis, or nowhere."""
        if not self._is_read:
            return None
        reply = self._connection.script("locate_run", {"run": run_id})
        if reply.value == "newer":
            raise NewerFormat(
                f"A later release has archived run {run_id}.", remedy="Upgrade awp-celery here."
            )
        for root, name in reply.rows(2):
            found = Archived(self, run_id, root.decode(), name.decode(), reply.value["now"])
            if found.root == run_id or found.packed.has_run(run_id):
                return found
        return None

    def bundle_object(self, digest: str) -> str | None:
        """The name of the object that holds a bundle, if an archived run uses it."""
        name = self._connection.do(lambda: self._connection.redis.hget(key("archived_bundles"), digest))
        return cast(bytes, name).decode() if name else None

    def bundle(self, digest: str) -> Bundle | None:
        name = self.bundle_object(digest) if self._is_read else None
        return Bundle(dict(self._open(name).contents(FILES))) if name else None

    def delete(self, run: Archived) -> bool:
        """Remove an archived root run for good. Gives False if it has left its object since it was found."""
        answer = "more"
        while answer == "more":
            args = {"run": run.root, "object": run.object}
            answer = self._connection.script("delete_archived_run", args).value
        if answer == "stale":
            return False
        with suppress(AwpError):  # A worker deletes the object in any case.
            self.storage.delete([run.object])
        return True

    def _open(self, name: str) -> Packed:
        return Packed(self.storage, name)

    def _parse_rows(self, name: str, run_id: str, key_name: str) -> list[Row]:
        return self.open(name).rows(run_id, key_name)

    def _parse_hash(self, name: str, run_id: str, key_name: str) -> dict[str, str]:
        return {row[0]: row[1] for row in self._parse_rows(name, run_id, key_name)}
