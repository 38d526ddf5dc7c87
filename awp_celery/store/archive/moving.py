"""Moves ended trees into the archive, and deletes the objects that are no longer needed."""

import io
import json
import secrets
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import groupby
from tempfile import SpooledTemporaryFile
from typing import IO, Literal, cast

from awp_celery.errors import ArchiveUnavailable, InvalidInput
from awp_celery.settings import Settings
from awp_celery.store.archive.packing import (
    BLOBS,
    FILES,
    LARGEST_READ,
    VERSION,
    Manifest,
    Packer,
    Row,
    as_text,
)
from awp_celery.store.archive.storage import Storage, has_object
from awp_celery.store.bundles import Bundles
from awp_celery.store.connection import Arguments, Connection
from awp_celery.store.keys import key

_RUNS_AT_ONCE = 100
_PIECES_AT_ONCE = 16
_STRAYS_AT_ONCE = 200
# A larger object is put together in a temporary file.
_IN_MEMORY_BYTES = 4 << 20

# The head of commit_move.lua says what each word means.
_BundleIs = Literal["written", "shared", "absent"]


@dataclass(frozen=True, slots=True)
class Move:
    """A tree that this process has taken, as it then stood, and the names of the objects that it may write."""

    root: str
    seq: str
    bundle: str
    object: str
    bundle_object: str


def other_archive(storage: Storage, marker: str) -> ArchiveUnavailable:
    return ArchiveUnavailable(
        f"The archive at {storage.address} is not the one that holds this fleet's runs: it lacks {marker}.",
        remedy="Give every process the same archive, with all its objects. "
        "If the old one is lost for good, create an empty object of that name.",
    )


class Mover:
    """Its methods raise ArchiveUnavailable when the archive fails. Several threads may `move` at once."""

    def __init__(self, connection: Connection, settings: Settings) -> None:
        self._connection = connection
        self._redis = connection.redis
        self._archive = connection.archive
        self._settings = settings
        self._marker = ""
        self._bundle_lock = threading.Lock()

    def check_archive(self) -> None:
        """See that our archive is the fleet's, or make it so while the fleet has nothing in another.

        Otherwise a folder that is not shared, or not mounted, would take runs that no other process can read.
        """
        storage = self._archive.storage
        while True:
            marker = self._archive.state().marker
            if marker and has_object(storage, marker):
                self._marker = marker
                return
            new = f"fleets/{secrets.token_hex(16)}"
            answer = self._connection.script("replace_marker", {"old": marker, "new": new}).value
            if answer == "in_use":
                raise other_archive(storage, marker or "")
            if answer == "replaced":
                storage.write(new, io.BytesIO())
                self._marker = new
                return

    def take(self, count: int) -> tuple[list[Move], bool]:
        """Take up to `count` trees that are due to move. The flag says whether more may be due."""
        args = {
            "after_ms": round(self._settings.archive_after_seconds * 1000),
            "count": count,
            "marker": self._marker,
            "token": secrets.token_hex(16),
        }
        reply = self._connection.script("take_moves", args)
        if reply.value == "other_marker":
            self.check_archive()
            reply = self._connection.script("take_moves", args | {"marker": self._marker})
        if reply.value == "other_marker":
            return [], False
        return [Move(**json.loads(entry)) for entry in reply.entries], reply.value["more"]

    def renew(self, moves: Collection[Move]) -> None:
        objects = [name for move in moves for name in (move.object, move.bundle_object)]
        self._connection.script("renew_moves", {"roots": [move.root for move in moves], "objects": objects})

    def move(self, move: Move) -> bool:
        """Write the tree, verify it, and delete it from Redis. Gives False if the run has changed, and so stays."""
        storage = self._archive.storage
        if not has_object(storage, self._marker):
            raise other_archive(storage, self._marker)
        with self._writing(move.object, {"archive_format": VERSION, "run_id": move.root}) as packer:
            self._pack_tree(packer, move.root)
        if not self._is_archived(move.bundle):
            with self._bundle_lock:  # The first runs of a workflow come together, and one copy is enough.
                if not self._is_archived(move.bundle):
                    return self._commit(move, self._write_bundle(move))
        return self._commit(move, "shared")

    def delete_strays(self) -> bool:
        """Delete some of the objects that nothing needs any more. Gives whether there were any."""
        names = self._take_strays(_STRAYS_AT_ONCE, deleted=[])
        if names:
            self.check_archive()  # In another archive they would seem to be gone.
            self._archive.storage.delete(names)
            self._take_strays(0, deleted=names)
        return bool(names)

    def note_problem(self, error: ArchiveUnavailable | None) -> None:
        """Tell `doctor` and the metrics that the archive fails, or with None that it works again."""
        args = {"cause": error.cause, "remedy": error.remedy} if error else {}
        self._connection.script("note_archive_problem", args)

    def _take_strays(self, count: int, deleted: Sequence[str]) -> list[str]:
        reply = self._connection.script("take_strays", {"count": count, "deleted": deleted})
        return [name.decode() for name in reply.entries]

    def _pack_tree(self, packer: Packer, root: str) -> None:
        self._pack_keys(packer, [root])
        members = self._connection.do(lambda: set(self._redis.sscan_iter(key("tree", root), count=1000)))
        children = sorted(member.decode() for member in members)
        for group in _groups(children, _RUNS_AT_ONCE):
            self._pack_keys(packer, group)
        self._pack_blobs(packer, key("blobs", root))

    def _pack_blobs(self, packer: Packer, blobs_key: str) -> None:
        """The pieces of a blob are laid side by side, so that a reader gets them in few requests."""

        def fetch(names: Sequence[str]) -> list[bytes]:
            contents = self._connection.do(lambda: self._redis.hmget(blobs_key, list(names)))
            # One that is missing has gone with its run, which the commit will find.
            return [content or b"" for content in cast(list[bytes | None], contents)]

        stored = cast(list[bytes], self._connection.do(lambda: self._redis.hkeys(blobs_key)))
        unpacked = dict.fromkeys(name.decode() for name in stored)
        for name in list(unpacked):
            for group in _groups(_pieces_of(name, fetch), _PIECES_AT_ONCE):
                wanted = [piece for piece in dict.fromkeys(group) if piece in unpacked]
                for piece, content in zip(wanted, fetch(wanted) if wanted else [], strict=True):
                    packer.add(BLOBS + piece, content)
                    del unpacked[piece]
        for name in unpacked:  # These may be of any size.
            packer.add(BLOBS + name, fetch([name])[0])

    def _pack_keys(self, packer: Packer, run_ids: list[str]) -> None:
        for (run_id, key_name), pages in groupby(self._pages(run_ids), key=lambda page: page[:2]):
            packer.add_key(run_id, key_name, (rows for _, _, rows in pages))

    def _pages(self, run_ids: list[str]) -> Iterator[tuple[str, str, list[Row]]]:
        """The runs' keys, each in one or more pages that follow each other."""
        position: Arguments = {"place": 0, "cursor": "0"}
        while position:
            reply = self._connection.script("read_keys", {"runs": run_ids, **position})
            for run_id, key_name, rows in reply.rows(3):
                yield run_id.decode(), key_name.decode(), json.loads(as_text(rows))
            position = reply.value

    def _is_archived(self, digest: str) -> bool:
        name = self._archive.bundle_object(digest)
        return name is not None and has_object(self._archive.storage, name)

    def _write_bundle(self, move: Move) -> _BundleIs:
        try:
            files = Bundles(self._connection).get(move.bundle).files
        except InvalidInput:  # A run whose submit was refused has none.
            return "absent"
        with self._writing(move.bundle_object, {"archive_format": VERSION, "bundle": move.bundle}) as packer:
            for path, content in files.items():
                packer.add(FILES + path, content)
        return "written"

    def _commit(self, move: Move, bundle_is: _BundleIs) -> bool:
        answer = "more"
        while answer == "more":
            answer = self._connection.script("commit_move", {**asdict(move), "bundle_is": bundle_is}).value
        return answer == "moved"

    def _scratch_folder(self) -> str | None:
        folder = self._settings.scratch_dir
        if folder is None:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        return str(folder)

    @contextmanager
    def _writing(self, name: str, manifest: Manifest) -> Iterator[Packer]:
        """Store what the block packs as an object, and verify it."""
        with SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=self._scratch_folder()) as file:
            packer = Packer(file, manifest)
            try:
                yield packer
            finally:
                packer.close()
            self._archive.storage.write(name, file)
            _verify(self._archive.storage, name, file)


def _groups(items: list[str], size: int) -> Iterator[list[str]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _pieces_of(name: str, fetch: Callable[[Sequence[str]], list[bytes]]) -> list[str]:
    """The pieces of the blob that is stored under this name, in order. It has none if it is stored whole."""
    pieces = [name]
    for _ in range(name.count("+")):
        listed = b"".join(fetch(pieces))
        try:
            pieces = json.loads(listed)
        except ValueError:  # The run has just been deleted.
            return []
    return [] if pieces == [name] else pieces


def _verify(storage: Storage, name: str, written: IO[bytes]) -> None:
    """Read the whole object back, and raise unless it is what was written."""
    written.seek(0)
    start = 0
    while expected := written.read(LARGEST_READ):
        if storage.read(name, start, len(expected)) != expected:
            raise ArchiveUnavailable(
                f"The archive at {storage.address} gave back other bytes than were written to {name}.",
                remedy="Check its disks, and any proxy in front of it.",
            )
        start += len(expected)
