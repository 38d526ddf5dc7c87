"""A run's files: which content each path has, and had when a step began."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

# This stands in for a step's id in the copies that the engine makes.
_PROMOTION = "(promotion)"
# And this in the files that an iteration of a refinement takes over as its own work.
_HEAD_START = "(head start)"


class FileRef(NamedTuple):
    digest: str
    size: int


# A `FileRef` as it is stored. JSON gives it back as a list, so its digest and its size are read by position.
StoredRef = tuple[str, int]


class Writer(NamedTuple):
    """A step's generation, as one that writes files."""

    step: str
    name: str
    generation: int
    # It was shown the files as they were before this event.
    sees_seq: int


@dataclass(frozen=True, slots=True)
class _Version:
    seq: int
    # An input has no step, and a deletion has no ref.
    step: str | None
    ref: FileRef | None


def read_changes(stored: Mapping[str, StoredRef | None]) -> dict[str, FileRef | None]:
    return {path: FileRef(*ref) if ref else None for path, ref in stored.items()}


class Files:
    """Every version of every path. A file's content is a blob, which is known here only by its digest."""

    def __init__(self, inputs: Mapping[str, StoredRef]) -> None:
        self._versions: dict[str, list[_Version]] = {}
        # By folder, how many files lie below it.
        self._folders: Counter[str] = Counter()
        # By step: what it wrote in which generation, under the paths it knows them by.
        self._written: dict[str, list[tuple[int, int, dict[str, FileRef | None]]]] = {}
        # By step and path: where its version went instead, because another had the path.
        self._moved: dict[tuple[str, int, str], str] = {}
        self._paths_of: dict[str | None, set[str]] = {}
        for path, ref in read_changes(inputs).items():
            self._set(path, _Version(1, None, ref))

    def take_over(self, files: Mapping[str, StoredRef]) -> None:
        """Start with these files, as if the run had made them."""
        for path, ref in read_changes(files).items():
            self._set(path, _Version(1, _HEAD_START, ref))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Files) and vars(self) == vars(other)

    def current(self) -> dict[str, FileRef]:
        return {path: ref for path, versions in sorted(self._versions.items()) if (ref := versions[-1].ref)}

    def made(self) -> dict[str, FileRef]:
        """The current files, less the inputs that nobody changed."""
        return {path: ref for path, ref in self.current().items() if self._versions[path][-1].step}

    def worked_on(self) -> dict[str, FileRef]:
        """The current files that steps have written, oldest first."""
        made, promoted = self.made(), set(self.promoted())
        by_age = sorted(made, key=lambda path: self._versions[path][-1].seq)
        return {path: made[path] for path in by_age if path not in promoted}

    def promoted(self) -> list[str]:
        return [path for path in self.written_by(_PROMOTION) if self._versions[path][-1].step == _PROMOTION]

    def promote(self, seq: int, changes: dict[str, FileRef | None]) -> Iterator[str]:
        """Give stored contents a further path, and yield a warning for each that cannot have it."""
        for path, ref in changes.items():
            if ref and self._is_blocked(path):
                yield f"{path} was not made, because another file or folder is in the way."
            elif not self._exists(path) or self._versions[path][-1].ref != ref:
                self._set(path, _Version(seq, _PROMOTION, ref))

    def revert(self, seq: int, steps: Collection[str]) -> None:
        """Undo what these steps wrote and deleted, except where another has written since."""
        restored = {}
        for path in self.changed_last_by(steps):
            earlier = (each for each in reversed(self._versions[path]) if each.step not in steps)
            restored[path] = next(earlier, _Version(seq, None, None))
        # Removals first, since a file may have stood where a folder was.
        for path, version in sorted(restored.items(), key=lambda each: each[1].ref is not None):
            if not (version.ref and self._is_blocked(path)):
                self._set(path, _Version(seq, version.step, version.ref))

    def changed_last_by(self, steps: Collection[str]) -> list[str]:
        paths = {path for step in steps for path in self._paths_of.get(step, ())}
        return sorted(path for path in paths if self._versions[path][-1].step in steps)

    def written_by(self, step: str) -> list[str]:
        """The existing files that the step wrote, under the paths that its versions ended up with."""
        return sorted(path for path in self._paths_of.get(step, ()) if self._exists(path))

    def left_by(self, step: str) -> dict[str, FileRef | None]:
        """The last content that the step gave each path, as it knew the path. None is a deletion."""
        return {path: ref for _, _, changes in self._written.get(step, ()) for path, ref in changes.items()}

    def shown_to(self, writer: Writer) -> dict[str, FileRef | None]:
        """The files that a step starts with. They are the same in every replay, whose writes come from the journal."""
        shown = {}
        for path, versions in self._versions.items():
            if version := next((each for each in reversed(versions) if each.seq < writer.sees_seq), None):
                shown[path] = version.ref
        for seq, generation, changes in self._written.get(writer.step, ()):
            if generation < writer.generation and seq > writer.sees_seq:
                shown.update(changes)
        return shown

    def write(self, seq: int, writer: Writer, changes: dict[str, FileRef | None]) -> Iterator[str]:
        """Apply a step's changes. Where a parallel step has written a path, keep both versions and yield a warning."""
        self._written.setdefault(writer.step, []).append((seq, writer.generation, changes))
        for path, ref in sorted(changes.items(), key=lambda change: change[1] is not None):
            key = (writer.step, writer.sees_seq, path)
            if key not in self._moved and self._clashes(writer, path, ref):
                if ref is None:
                    continue
                self._moved[key] = self._free_path(writer.name, path)
                yield f"{writer.name} and a parallel step both wrote {path}. This version is in {self._moved[key]}."
            self._set(self._moved.get(key, path), _Version(seq, writer.step, ref))

    def _is_blocked(self, path: str) -> bool:
        """Whether the path is a folder, or lies below a file."""
        return bool(self._folders[path]) or any(map(self._exists, _folders_of(path)))

    def _clashes(self, writer: Writer, path: str, ref: FileRef | None) -> bool:
        if ref and self._is_blocked(path):
            return True
        if not self._exists(path):
            return False
        last = self._versions[path][-1]
        return last.step != writer.step and last.seq >= writer.sees_seq and last.ref != ref

    def _free_path(self, name: str, path: str) -> str:
        """A path beside this one that nothing has, with the writer's name in front of the part that clashes."""
        start = next((each for each in _folders_of(path) if self._exists(each)), path)
        folder, slash, last = start.rpartition("/")
        prefix = f"{name}__"
        while self._exists(taken := f"{folder}{slash}{prefix}{last}") or self._folders[taken]:
            prefix += "_"
        return taken + path[len(start) :]

    def _exists(self, path: str) -> bool:
        return path in self._versions and self._versions[path][-1].ref is not None

    def _set(self, path: str, version: _Version) -> None:
        change = (version.ref is not None) - self._exists(path)
        self._folders.update(dict.fromkeys(_folders_of(path), change))
        self._versions.setdefault(path, []).append(version)
        self._paths_of.setdefault(version.step, set()).add(path)


def _folders_of(path: str) -> list[str]:
    return [path[:index] for index, character in enumerate(path) if character == "/"]
