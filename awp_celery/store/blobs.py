"""Carries a run tree's blobs to Redis and back, in batches that hold neither Redis nor a slow link for long.

A few blobs go with the script that refers to them, and come back in its reply. More than that are sent ahead of the
script, which first checks that they are still there, or are fetched after it. `pieces.py` says how they are stored.
"""

import secrets
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import redis

from awp_celery.errors import InvalidInput
from awp_celery.store.keys import key
from awp_celery.store.pieces import Stored, joined

if TYPE_CHECKING:
    from awp_celery.store.connection import Arguments, Connection

BATCH_BYTES = 1024 * 1024
BATCH_NAMES = 1000
# How long an upload outlasts its latest batch.
UPLOAD_KEPT_MS = 10 * 60 * 1000


class Blobs:
    def __init__(self, connection: "Connection") -> None:
        self._connection = connection

    def read(self, run_id: str, digests: Collection[str]) -> dict[str, bytes]:
        """The contents of blobs of the run's tree, by digest."""
        return joined(digests, lambda wanted: self._fetch(run_id, wanted))

    def send_ahead(self, args: "Arguments", fields: Mapping[str, bytes]) -> str:
        """Store those of the fields that Redis lacks, for a script with these arguments.

        Gives the word that store_ahead.lua last replied, which is `stored` if all went well.
        """
        place = {"run": args["run"], "upload": args.get("upload"), "kept_ms": UPLOAD_KEPT_MS}
        names = list(fields)
        for first in range(0, len(names), BATCH_NAMES):
            asked = names[first : first + BATCH_NAMES]
            reply = self._connection.script("store_ahead", {**place, "asked": asked})
            if reply.value != "stored":
                return str(reply.value)
            lacking = {name: fields[name] for name in map(bytes.decode, reply.entries)}
            for batch in batches(lacking):
                word: str = self._connection.script_with("store_ahead", place, batch).value
                if word != "stored":
                    return word
        return "stored"

    @contextmanager
    def upload(self) -> Iterator[str]:
        """Give the id of a place to send to. What is still there after the block is removed, or else expires."""
        upload_id = secrets.token_hex(8)
        try:
            yield upload_id
        finally:
            with suppress(redis.RedisError):
                self._connection.redis.unlink(key("upload", upload_id))

    def _fetch(self, run_id: str, digests: Collection[str]) -> dict[str, Stored]:
        """What is stored for each digest. Every blob that a script has not handed over itself is read here."""
        wanted = list(dict.fromkeys(digests))
        found: dict[str, Stored] = {}
        count = BATCH_NAMES
        while asked := wanted[len(found) : len(found) + count]:
            reply = self._connection.script("read_blobs", {"run": run_id, "digests": asked})
            if reply.value == "absent":
                if archived := self._connection.archive.find(run_id):
                    return archived.packed.blobs(wanted)
                raise InvalidInput(
                    f"Redis no longer holds a file or a result of run {run_id}.",
                    remedy="Unless the run was deleted just now, check that Redis does not evict keys.",
                )
            given = [Stored(int(depth), content) for depth, content in reply.rows(2)]
            found.update(zip(asked, given, strict=False))
            # Names that do not fit a reply are sent for nothing, so few more are asked for than did fit.
            count = min(BATCH_NAMES, 2 * len(given))
        return found


def batches(fields: Mapping[str, bytes]) -> Iterator[dict[str, bytes]]:
    """The fields in groups that one command can carry. A field that is larger than that is alone in its group."""
    batch: dict[str, bytes] = {}
    size = 0
    for name, content in fields.items():
        if batch and (size + len(content) > BATCH_BYTES or len(batch) == BATCH_NAMES):
            yield batch
            batch, size = {}, 0
        batch[name] = content
        size += len(content)
    if batch:
        yield batch
