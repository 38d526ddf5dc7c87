"""The format of the archive's objects, which docs/reference/archive.md describes.

An object is a ZIP file. Its directory says where each member lies, so a reader fetches only those that it needs.
"""

import io
import json
import threading
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, NotRequired, TypedDict
from urllib.parse import quote, unquote

from awp_celery.errors import ArchiveUnavailable, NewerFormat
from awp_celery.store.archive.storage import Storage
from awp_celery.store.pieces import Stored

VERSION = 1
BLOBS = "blobs/"
FILES = "files/"
_MANIFEST = "manifest.json"
_RUNS = "runs/"
_ROWS_SUFFIX = ".jsonl"
_FASTEST_COMPRESSION = 1
_DEEPEST_BLOB = 6
# A reader fetches at least this much at a time, which for most runs is the whole object.
_SMALLEST_READ = 64 << 10
LARGEST_READ = 4 << 20

# One entry of a Redis key. That is [field, value] for a hash, [member] for a set, [member, score] for a sorted set,
# and [id, field, value, field, value, ...] for a stream.
Row = list[str]


class Manifest(TypedDict):
    archive_format: int
    # An object holds either the tree of this root run, or the bundle with this digest.
    run_id: NotRequired[str]
    bundle: NotRequired[str]


def as_text(stored: bytes) -> str:
    """Redis's bytes as text from which `as_bytes` gets them back, even if they are not UTF-8."""
    return stored.decode(errors="surrogateescape")


def as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _member_of(run_id: str, key_name: str) -> str:
    return f"{_RUNS}{quote(run_id, safe=':@')}/{key_name}{_ROWS_SUFFIX}"


class Packer:
    """Writes one object to a file, member by member."""

    def __init__(self, file: IO[bytes], manifest: Manifest) -> None:
        self._zip = zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=_FASTEST_COMPRESSION)
        self.add(_MANIFEST, json.dumps(manifest).encode())

    def add(self, member: str, content: bytes) -> None:
        self._zip.writestr(member, content)

    def add_key(self, run_id: str, key_name: str, pages: Iterable[list[Row]]) -> None:
        with self._zip.open(_member_of(run_id, key_name), "w", force_zip64=True) as member:
            for rows in pages:
                member.write("".join(f"{json.dumps(row)}\n" for row in rows).encode())

    def close(self) -> None:
        self._zip.close()


class Packed:
    """An object that is open for reading. Threads may share it."""

    def __init__(self, storage: Storage, name: str) -> None:
        self._lock = threading.Lock()
        self._where = f"The object {name} in the archive at {storage.address}"
        with self._checked():
            self._zip = zipfile.ZipFile(_RemoteFile(storage, name))
            manifest: Manifest = json.loads(self._zip.read(_MANIFEST))
            version = manifest["archive_format"]
        if version > VERSION:
            raise NewerFormat(
                f"{self._where} has format {version}, and this release reads {VERSION}.",
                remedy="Upgrade awp-celery here.",
            )

    def get(self, member: str) -> bytes | None:
        if member not in self._zip.NameToInfo:
            return None
        with self._checked():
            return self._zip.read(member)

    def blobs(self, digests: Collection[str]) -> dict[str, Stored]:
        """What is stored for each digest: see `store/pieces.py`. It is read in the order in which it lies."""
        directory = self._zip.NameToInfo
        found = {}
        with self._checked():
            members = [directory[self._blob_member(digest)] for digest in digests]
            for member in sorted(members, key=lambda each: each.header_offset):
                name = member.filename.removeprefix(BLOBS)
                found[name.rstrip("+")] = Stored(name.count("+"), self._zip.read(member))
        return found

    def _blob_member(self, digest: str) -> str:
        for depth in range(_DEEPEST_BLOB + 1):
            member = BLOBS + digest + "+" * depth
            if member in self._zip.NameToInfo:
                return member
        raise KeyError(digest)

    def contents(self, folder: str) -> Iterator[tuple[str, bytes]]:
        """The path below `folder` and the content of each member there."""
        for member in self._zip.namelist():
            if member.startswith(folder):
                yield member.removeprefix(folder), self.get(member) or b""

    def has_run(self, run_id: str) -> bool:
        return _member_of(run_id, "run") in self._zip.NameToInfo

    def key_names(self) -> dict[str, list[str]]:
        """The names of the keys that each run has, by its id."""
        names: dict[str, list[str]] = {}
        for member in self._zip.namelist():
            if member.startswith(_RUNS):
                _, quoted_id, file_name = member.split("/")
                names.setdefault(unquote(quoted_id), []).append(file_name.removesuffix(_ROWS_SUFFIX))
        return names

    def rows(self, run_id: str, key_name: str) -> list[Row]:
        """The entries of one of a run's keys. There are none if it had no such key."""
        content = self.get(_member_of(run_id, key_name)) or b""
        return [json.loads(line) for line in content.splitlines()]

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """Let one thread read at a time, and explain what damage makes `zipfile` raise."""
        try:
            with self._lock:
                yield
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, NotImplementedError):
            raise ArchiveUnavailable(
                f"{self._where} is damaged.", remedy="Put it back from a backup, or delete the run."
            ) from None


class _RemoteFile(io.RawIOBase):
    """An object as a file that fetches what is read. While reads follow each other, it fetches ever further ahead."""

    def __init__(self, storage: Storage, name: str) -> None:
        self._storage = storage
        self._name = name
        self._size = storage.size(name)
        self._position = 0
        self._piece_start = 0
        self._piece = b""

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        self._position = max(0, origin + offset)
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = self._position
        end = self._size if size < 0 else min(self._size, start + size)
        if end <= start:
            return b""
        self._position = end
        if end - start > LARGEST_READ:
            return self._fetch(start, end)
        if start < self._piece_start or end > self._piece_start + len(self._piece):
            self._fetch_piece(start, end)
        return self._piece[start - self._piece_start : end - self._piece_start]

    def _fetch_piece(self, start: int, end: int) -> None:
        reads_on = self._piece_start <= start <= self._piece_start + len(self._piece)
        ahead = min(LARGEST_READ, 2 * len(self._piece)) if reads_on else 0
        piece_end = min(self._size, max(end, start + ahead, start + _SMALLEST_READ))
        piece_start = max(0, min(start, piece_end - _SMALLEST_READ))
        self._piece = self._fetch(piece_start, piece_end)
        self._piece_start = piece_start

    def _fetch(self, start: int, end: int) -> bytes:
        starts = range(start, end, LARGEST_READ)
        return b"".join(self._storage.read(self._name, at, min(LARGEST_READ, end - at)) for at in starts)
