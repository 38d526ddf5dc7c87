"""A step's view of its run's files, which lie over the workflow's own.

The view has three layers: the step's own changes, the run's files as they were when it was scheduled, and the
workflow's folder. Each is a map by path. The files go to disk only when a process needs them there. From then on
each write goes to disk too, and what a process changes there is taken in as a change of the step's.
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
from awp_celery.tools.secrets import masked_in

INPUTS = "workspace/inputs"
_ALWAYS_THERE = (INPUTS, "output")
# A file's times tell whether it has changed only once they are older than the file system's tick.
_SETTLED_NS = 50_000_000
# Control characters, the backslash, and halves of surrogate pairs.
_UNFIT_IN_PATH = "[\x00-\x1f\\\\\ud800-\udfff]"
_LONGEST_PATH_CHARS = 1000
_LONGEST_NAME_BYTES = 180


@dataclass(frozen=True, slots=True)
class Backing:
    """Where a workspace gets what it does not hold."""

    # It gives a stored content by its digest.
    load: Callable[[str], bytes]
    # It gives an empty folder that lasts as long as the attempt.
    scratch: Callable[[], Path]
    redact: Callable[[bytes], bytes]
    warn: Callable[[str], None]


class Workspace:
    """The files that one attempt can read and write, by their paths from the top of the workflow's folder."""

    def __init__(
        self,
        given: dict[str, bytes],
        stored: Mapping[str, FileRef | None],
        backing: Backing,
        limits: Limits,
    ) -> None:
        """`stored` has the run's files, with None for one that was removed.

        `given` needs no storing: it has the workflow's files, and what can be derived again.
        """
        self._given = given
        self._stored = stored
        self._backing = backing
        self._limits = limits
        # What this attempt has changed. None is a removal.
        self.changes: dict[str, FileRef | None] = {}
        # The contents that have been written and not yet stored, by digest.
        self._unsaved: dict[str, bytes] = {}
        # The files in which a secret was masked, until `take_masked` hands them over.
        self._masked: set[str] = set()
        # The folder on disk, once a process has needed one.
        self._root: Path | None = None
        # How each file on disk looked when it was last read, so that an unchanged one is not read again.
        self._stamps: dict[str, tuple[int, ...]] = {}
        # How many `on_disk` blocks are open. They nest when running code calls a tool.
        self._open_blocks = 0

    def paths(self) -> list[str]:
        return sorted(path for path in {*self._given, *self._stored, *self.changes} if self.exists(path))

    def exists(self, path: str) -> bool:
        if self.is_the_runs(path):
            return self.ref(path) is not None
        return path in self._given

    def is_the_runs(self, path: str) -> bool:
        """Whether the path was an input, or was written or removed in the run, and so is not just the workflow's."""
        return path in self.changes or path in self._stored

    def size(self, path: str) -> int:
        ref = self.ref(path)
        return ref.size if ref else len(self._given[path])

    def read(self, path: str) -> bytes:
        if ref := self.ref(path):
            return self.content(ref.digest)
        if not self.exists(path):
            raise ToolError(404, f"There is no file {path}. file.list shows what there is.")
        return self._given[path]

    def content(self, digest: str) -> bytes:
        """What a file of the run holds, or once held."""
        if digest in self._unsaved:
            return self._unsaved[digest]
        return self._backing.load(digest)

    def add_private(self, path: str, content: bytes) -> None:
        """Add a file that only this step sees. It is not stored, so each attempt has to add it again."""
        self._given[path] = content
        self._write_through(path)

    def write(self, path: str, content: bytes) -> None:
        """Write a file at a path that `resolve` gave. Raises ToolError if it cannot be there, or is too large."""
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
        """Turn a path as an agent gave it into one from the workspace's top. The top itself is "".

        Raises ToolError for a path that leaves the workspace, or that cannot be stored.
        """
        text = given.replace("\\", "/")
        # Code that ran in the folder on disk may give an absolute path into it.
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
        """Give a folder that holds the files. What a process changes there is taken in when the block ends."""
        root = self._root or self._lay_out()
        self._open_blocks += 1
        try:
            yield root
        finally:
            self.take_in()
            self._open_blocks -= 1

    def take_in(self) -> None:
        """Notice what a process that is still running has changed so far."""
        if not self._open_blocks or self._root is None:
            return
        missing = set(self.paths())
        for path, found in folder.regular_files(self._root):
            missing.discard(path)
            may_have_changed = self._stamps.get(path) != _stamp(found)
            if may_have_changed and "__pycache__/" not in path:
                self._take_in_file(self._root, path, found)
        for path in missing:
            self.changes[path] = None

    def without_root(self, text: str) -> str:
        """The text, with each path into the folder on disk made relative.

        That folder differs from worker to worker, so it must not reach the model or the journal.
        """
        return relative_to(self._root, text) if self._root else text

    def replay(self, recorded: Mapping[str, FileRef | None]) -> None:
        """Apply the changes that a recorded call made."""
        self.changes.update(recorded)
        # Removals go first, since a file may have stood where a folder is now.
        for path in sorted(recorded, key=lambda path: recorded[path] is not None):
            self._write_through(path)

    def take_unsaved(self) -> dict[str, bytes]:
        """Hand over the new contents by digest, for the caller to store with its record of the changes."""
        wanted = {ref.digest for ref in self.changes.values() if ref}
        unsaved = self._unsaved
        self._unsaved = {}
        return {digest: content for digest, content in unsaved.items() if digest in wanted}

    def take_masked(self) -> list[str]:
        """The paths of the files in which a secret has been masked since this was last asked."""
        paths = sorted(self._masked)
        self._masked.clear()
        return paths

    def ref(self, path: str) -> FileRef | None:
        """The digest and the size of a file of the run. None if the file is absent, or only the workflow's."""
        if path in self.changes:
            return self.changes[path]
        return self._stored.get(path)

    def _keep(self, path: str, written: bytes) -> None:
        """Note a file's new content, with its secrets masked. Raises LimitExceeded if it passes a size limit."""
        self._limits.check("blob_bytes", len(written), f"The file {path}")
        content = self._backing.redact(written)
        ref = FileRef(hashlib.sha256(content).hexdigest(), len(content))
        is_as_given = not self.is_the_runs(path) and self._given.get(path) == content
        if is_as_given or self.ref(path) == ref:
            return
        run_files = {**self._stored, **self.changes}
        other_sizes = [other.size for name, other in run_files.items() if other and name != path]
        self._limits.check("run_files", len(other_sizes) + 1, "The number of the run's files")
        self._limits.check("run_file_bytes", sum(other_sizes) + ref.size, "The size of the run's files")
        self.changes[path] = ref
        self._unsaved[ref.digest] = content
        if content != written:
            self._masked.add(path)
            self._backing.warn(masked_in(f"the file {path}"))

    def _take_in_file(self, root: Path, path: str, found: os.stat_result) -> None:
        """Keep a file that a process has written, or warn that it cannot be kept."""
        try:
            if not is_storable(path):
                raise LimitExceeded("Its name is too long, or is not text.")
            self._keep(path, folder.read_file(root, path, self._limits.blob_bytes))
        except (LimitExceeded, OSError) as error:
            self._backing.warn(f"{path!r} was not kept. {error}")
        if time.time_ns() - found.st_ctime_ns > _SETTLED_NS:
            self._stamps[path] = _stamp(found)

    def _lay_out(self) -> Path:
        """Make the folder on disk, and write every file into it."""
        self._root = self._backing.scratch()
        for name in _ALWAYS_THERE:
            (self._root / name).mkdir(parents=True)
        for path in self.paths():
            self._write_through(path)
        return self._root

    def _write_through(self, path: str) -> None:
        """Make the path on disk agree with the map, if the files are on disk."""
        if self._root is None:
            return
        self._stamps.pop(path, None)
        if not self.exists(path):
            folder.remove_file(self._root, path)
            return
        # This fails if a process has put a folder or a link in the way, and that is taken in next.
        with suppress(OSError):
            folder.write_file(self._root, path, self.read(path))


def _stamp(found: os.stat_result) -> tuple[int, ...]:
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def relative_to(root: Path, text: str) -> str:
    """The text, with each absolute path at or below `root` made relative to it."""
    return text.replace(f"{root}/", "").replace(str(root), ".")


def is_storable(path: str) -> bool:
    """Whether a run may have a file at this path, going by its length and its characters."""
    if re.search(_UNFIT_IN_PATH, path) or len(path) > _LONGEST_PATH_CHARS:
        return False
    return all(len(name.encode()) <= _LONGEST_NAME_BYTES for name in path.split("/"))
