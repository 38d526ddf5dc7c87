"""A step's view of its run's files, over the workflow's own.

They are a map of path to content, and go to disk only when a process needs them there.
"""

import hashlib
import os
import posixpath
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from awp_celery.errors import LimitExceeded
from awp_celery.limits import Limits
from awp_celery.runlog.files import FileRef
from awp_celery.sandbox import folder
from awp_celery.tools.errors import ToolError

INPUTS = "workspace/inputs"
_ALWAYS_THERE = (INPUTS, "output")
# A file's times tell whether it has changed only once they are older than the file system's tick.
_SETTLED_NS = 50_000_000


@dataclass(frozen=True, slots=True)
class Backing:
    """Where a workspace gets what it does not hold."""

    load: Callable[[str], bytes]  # a blob, by digest
    scratch: Callable[[], Path]  # an empty folder that lasts as long as the attempt
    redact: Callable[[bytes], bytes]
    warn: Callable[[str], None]


class Workspace:
    def __init__(
        self,
        given: Mapping[str, bytes],
        stored: Mapping[str, FileRef | None],
        backing: Backing,
        limits: Limits,
    ) -> None:
        """`given` needs no storing: it is the workflow's files, and what can be derived again."""
        self._given = given
        self._stored = stored
        self._backing = backing
        self._limits = limits
        # What this attempt has changed. None is a removal.
        self.changes: dict[str, FileRef | None] = {}
        self._unsaved: dict[str, bytes] = {}
        self._root: Path | None = None
        self._stamps: dict[str, tuple[int, ...]] = {}
        self._on_disk = 0

    def paths(self) -> list[str]:
        return sorted(path for path in {*self._given, *self._stored, *self.changes} if self.exists(path))

    def exists(self, path: str) -> bool:
        return self.ref(path) is not None or (path in self._given and not self.is_the_runs(path))

    def is_the_runs(self, path: str) -> bool:
        """Whether it was an input or was written in the run, and so is not just the workflow's."""
        return path in self.changes or path in self._stored

    def size(self, path: str) -> int:
        ref = self.ref(path)
        return ref.size if ref else len(self._given[path])

    def read(self, path: str) -> bytes:
        if ref := self.ref(path):
            return (
                self._unsaved[ref.digest] if ref.digest in self._unsaved else self._backing.load(ref.digest)
            )
        if not self.exists(path):
            raise ToolError(404, f"There is no file {path}. file.list shows what there is.")
        return self._given[path]

    def write(self, path: str, content: bytes) -> None:
        """`path` comes from `resolve`."""
        if not path or path == "workspace" or path in _ALWAYS_THERE:
            raise ToolError(400, f"{path or '.'} is a folder. Name a file in it.")
        for other in self.paths():
            if other.startswith(f"{path}/") or path.startswith(f"{other}/"):
                raise ToolError(409, f"{path} cannot be written, because {other} is in the way.")
        try:
            self._keep(path, content)
        except LimitExceeded as error:
            raise ToolError(413, str(error)) from None
        self._write_through(path)

    def resolve(self, given: str) -> str:
        """The path from the workspace's top, which is "". Raises ToolError for one that leaves it."""
        text = given.replace("\\", "/")
        if self._root and f"{text}/".startswith(f"{self._root}/"):
            text = f".{text.removeprefix(str(self._root))}"
        path = posixpath.normpath(text)
        if path.startswith(("/", "~/")) or path.split("/")[0] == "..":
            raise ToolError(
                403, f"{given} is outside the workspace. Use a relative path, such as output/report.md."
            )
        if not is_storable(path):
            raise ToolError(400, "That path is too long, or holds a character that no file name may have.")
        return "" if path == "." else path

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A folder that holds the files. What a process changes there is taken in when the block ends."""
        root = self._root or self._lay_out()
        self._on_disk += 1
        try:
            yield root
        finally:
            self.take_in()
            self._on_disk -= 1

    def take_in(self) -> None:
        """Notice what a process that is still running has changed so far."""
        if not self._on_disk or self._root is None:
            return
        missing = set(self.paths())
        for path, found in folder.regular_files(self._root):
            missing.discard(path)
            if self._stamps.get(path) != _stamp(found) and "__pycache__/" not in path:
                self._take_in_file(self._root, path, found)
        for path in missing:
            self.changes[path] = None

    def without_root(self, text: str) -> str:
        """The folder differs from worker to worker, so it must not reach the model or the journal."""
        return text.replace(f"{self._root}/", "").replace(str(self._root), ".") if self._root else text

    def replay(self, recorded: Mapping[str, FileRef | None]) -> None:
        self.changes.update(recorded)
        for path in sorted(recorded, key=lambda path: recorded[path] is not None):  # removals first
            self._write_through(path)

    def take_unsaved(self) -> dict[str, bytes]:
        """Contents by digest, for the caller to store with its record of the changes."""
        wanted = {ref.digest for ref in self.changes.values() if ref}
        unsaved, self._unsaved = self._unsaved, {}
        return {digest: content for digest, content in unsaved.items() if digest in wanted}

    def ref(self, path: str) -> FileRef | None:
        return self.changes[path] if path in self.changes else self._stored.get(path)

    def _keep(self, path: str, content: bytes) -> None:
        self._limits.check("blob_bytes", len(content), f"The file {path}")
        content = self._backing.redact(content)
        ref = FileRef(hashlib.sha256(content).hexdigest(), len(content))
        if self.ref(path) == ref or (not self.is_the_runs(path) and self._given.get(path) == content):
            return
        others = [
            each.size for name, each in {**self._stored, **self.changes}.items() if each and name != path
        ]
        self._limits.check("run_files", len(others) + 1, "The number of the run's files")
        self._limits.check("run_file_bytes", sum(others) + ref.size, "The size of the run's files")
        self.changes[path], self._unsaved[ref.digest] = ref, content

    def _take_in_file(self, root: Path, path: str, found: os.stat_result) -> None:
        try:
            if not is_storable(path):
                raise LimitExceeded("Its name is too long, or is not text.")
            self._keep(path, folder.read_file(root, path, self._limits.blob_bytes))
        except (LimitExceeded, OSError) as error:
            self._backing.warn(f"{path!r} was not kept. {error}")
        if time.time_ns() - found.st_ctime_ns > _SETTLED_NS:
            self._stamps[path] = _stamp(found)

    def _lay_out(self) -> Path:
        self._root = self._backing.scratch()
        for name in _ALWAYS_THERE:
            (self._root / name).mkdir(parents=True)
        for path in self.paths():
            self._write_through(path)
        return self._root

    def _write_through(self, path: str) -> None:
        if self._root is None:
            return
        self._stamps.pop(path, None)
        if not self.exists(path):
            folder.remove_file(self._root, path)
            return
        with suppress(OSError):  # a process has put a folder or a link in the way, and that is taken in next
            folder.write_file(self._root, path, self.read(path))


def _stamp(found: os.stat_result) -> tuple[int, ...]:
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def is_storable(path: str) -> bool:
    if re.search("[\x00-\x1f\\\\\ud800-\udfff]", path):
        return False
    return len(path) <= 1000 and all(len(part.encode()) <= 180 for part in path.split("/"))
