"""Writes an archived tree back to Redis, so that it can be reopened."""

import secrets
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from awp_celery.errors import RunIdTaken
from awp_celery.store.archive.packing import BLOBS, Packed, as_bytes
from awp_celery.store.archive.reading import Archived
from awp_celery.store.bundles import Bundles
from awp_celery.store.connection import Connection
from awp_celery.store.keys import BY_ID
from awp_celery.store.room import no_room_for_new_work

_WRITES_AT_ONCE = 400
_BYTES_AT_ONCE = 1 << 20
_COMMANDS = {"hash": "HSET", "set": "SADD", "sorted set": "ZADD", "stream": "XADD"}


class _Write(NamedTuple):
    """One Redis command on one of a run's keys."""

    command: str
    key_name: str
    run_id: str
    arguments: list[bytes]


def restore(connection: Connection, run: Archived) -> None:
    """Bring back the tree of an archived root run, with its bundle.

    It stops early if another process has restored or deleted the run, or if Redis has lost a part of what was
    written. So the caller must look again.
    """
    packed = run.packed
    if digest := run.hash("run").get("bundle"):  # A run whose submit was refused has none.
        bundles = Bundles(connection)
        bundles.put(bundles.get(digest))
    restoring = _send(connection, run, [], None)
    for batch in _batches(_all_but_the_roots_hash(packed, run.root)):
        if restoring is None:
            return
        restoring = _send(connection, run, batch, restoring)
    if restoring is not None:
        _send(connection, run, list(_writes(packed, run.root, "run")), restoring, is_last=True)


def _send(
    connection: Connection,
    run: Archived,
    batch: list[_Write],
    restoring: str | None,
    *,
    is_last: bool = False,
) -> str | None:
    """Gives the value that the next call must name, or None if the restore cannot go on."""
    args = {
        "run": run.root,
        "object": run.object,
        "restoring": restoring,
        "token": secrets.token_hex(8),
        "writes": [
            [each.command, each.key_name, each.run_id, list(map(len, each.arguments))] for each in batch
        ],
        "is_last": is_last,
    }
    arguments = b"".join(argument for write in batch for argument in write.arguments)
    answer = connection.script_with("restore_keys", args, {"arguments": arguments}).value
    if answer == "stale":
        return None
    if answer == "no_room":
        raise no_room_for_new_work(connection)
    if "taken" in answer:
        raise RunIdTaken(
            f"Run {run.root} cannot come back from the archive: another run has the id {answer['taken']}.",
            remedy="Delete that run, or fork this one.",
        )
    return str(answer["restoring"])


def _all_but_the_roots_hash(packed: Packed, root: str) -> Iterator[_Write]:
    """The root's keys come first, so that its `tree` names every child that a dead restore may leave behind."""
    key_names = packed.key_names()
    for key_name in key_names.pop(root):
        if key_name != "run":
            yield from _writes(packed, root, key_name)
    for digest, content in packed.contents(BLOBS):
        yield _Write("HSET", "blobs", root, [digest.encode(), content])
    for child, names in key_names.items():
        # The hash goes in one piece, so that no reader finds a child without its root.
        fields = [argument for write in _writes(packed, child, "run") for argument in write.arguments]
        yield _Write("HSET", "run", child, fields)
        for key_name in names:
            if key_name != "run":
                yield from _writes(packed, child, key_name)


def _writes(packed: Packed, run_id: str, key_name: str) -> Iterator[_Write]:
    command = _COMMANDS[BY_ID[key_name].type]
    for row in packed.rows(run_id, key_name):
        arguments = row[::-1] if command == "ZADD" else row  # ZADD takes the score first.
        yield _Write(command, key_name, run_id, [as_bytes(text) for text in arguments])


def _batches(writes: Iterable[_Write]) -> Iterator[list[_Write]]:
    batch: list[_Write] = []
    size = 0
    for write in writes:
        batch.append(write)
        size += sum(map(len, write.arguments))
        if len(batch) == _WRITES_AT_ONCE or size >= _BYTES_AT_ONCE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
