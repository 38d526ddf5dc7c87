"""A workflow folder's files, held in memory and named by their content."""

import hashlib
import os
import posixpath
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path

from awp_celery.definition.files.text import as_python_source, decode
from awp_celery.errors import InvalidInput
from awp_celery.lazy import cached_property
from awp_celery.limits import Limits

MANIFEST_NAMES = ("workflow.awp.yaml", "workflow.awp.yml")

SECRET_FILES = (".env", ".env.*", "secrets.yaml", "secrets.yml")
_CLUTTER = (
    ".git",
    "__pycache__",
    "node_modules",
    "awp-runs",
    ".venv",
    ".ds_store",
    "*.pyc",
    ".*_cache",
    ".tox",
)
# The characters that YAML's escapes stand for, each with the letter that follows its backslash.
_ESCAPE_LETTERS = dict(zip("\0\a\b\t\n\v\f\r\x1b\x85\u2028\u2029", "0abtnvfreNLP", strict=True))
# Turns a Windows path into a POSIX one, even if YAML has read the `\n` of "prompts\new.md" as an escape.
_AS_SLASHES = str.maketrans({"\\": "/"} | {char: f"/{letter}" for char, letter in _ESCAPE_LETTERS.items()})
_WRITTEN_BY_RUNS = frozenset(
    {"output", "logs", "data/state", "data/traces", "data/metrics", "data/audit", "workspace/runs"}
)


@dataclass(frozen=True)
class Bundle:
    """All the files of a workflow that a run receives."""

    files: Mapping[str, bytes] = field(repr=False)  # by relative POSIX path

    @cached_property
    def digest(self) -> str:
        """The bundle's name: a hash of every path and its content."""
        digest = hashlib.sha256()
        for path, data in sorted(self.files.items()):
            name = path.encode()
            digest.update(b"%d:%b%d:" % (len(name), name, len(data)))
            digest.update(data)
        return digest.hexdigest()

    def text(self, path: str) -> str | None:
        """The decoded text of the file at exactly this path, or None if there is no such file."""
        data = self.files.get(path)
        if data is None:
            return None
        return decode(_importable(path, data))

    @cached_property
    def importable_files(self) -> dict[str, bytes]:
        """The bundle's files, with each `.py` file in an encoding that Python can import."""
        return {path: _importable(path, data) for path, data in self.files.items()}

    def find(self, *candidates: str) -> str | None:
        """The first of these paths that exists, read as people write them: `./a`, `a\\b`, `a/../b`.

        If none exists exactly, a file is accepted whose path differs only as Windows or macOS would allow.
        """
        paths = [posixpath.normpath(candidate.translate(_AS_SLASHES)) for candidate in candidates]
        for path in paths:
            if path in self.files:
                return path
        for path in paths:
            if alike := self._by_folded_path.get(_folded(path)):
                return alike
        return None

    def under(self, folder: str) -> Sequence[str]:
        """The paths below a folder, at any depth, sorted."""
        return self._by_folder.get(folder, ())

    @cached_property
    def _by_folded_path(self) -> dict[str, str | None]:
        """Each path under its folded form. A form that several files share gives None, as it names none of them."""
        index: dict[str, str | None] = {}
        for path in self.files:
            folded = _folded(path)
            index[folded] = None if folded in index else path
        return index

    @cached_property
    def _by_folder(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for path in sorted(self.files):
            folder = path
            while folder := folder.rpartition("/")[0]:
                index.setdefault(folder, []).append(path)
        return index


def _importable(path: str, data: bytes) -> bytes:
    return as_python_source(data) if path.endswith(".py") else data


def _folded(path: str) -> str:
    """The form in which two paths are equal if Windows or macOS would take them for the same file.

    Both ignore case, and macOS may store an accent as a separate character.
    """
    return unicodedata.normalize("NFC", path).casefold()


def read_folder(path: Path, limits: Limits) -> Bundle:
    """Read a workflow folder, given it or its manifest. Secrets and what runs write are left out."""
    try:
        return read_tree(workflow_folder(path), limits)
    except OSError as error:
        raise _unreadable(error, path) from error


def read_tree(root: Path, limits: Limits) -> Bundle:
    """Read any folder, given its real path, leaving out the same files as for a workflow folder."""
    try:
        found: dict[str, Path] = {}
        size = 0
        for name, file in _walk(root, limits):
            found[name] = file
            size += file.stat().st_size
            limits.check("bundle_files", len(found), f"The number of files in {root}")
            limits.check("bundle_bytes", size, f"The size of {root}")
        return Bundle({name: found[name].read_bytes() for name in sorted(found)})
    except OSError as error:
        raise _unreadable(error, root) from error


def _unreadable(error: OSError, path: Path) -> InvalidInput:
    return InvalidInput(
        f"{error.filename or path} cannot be read: {error.strerror}. Make it readable, or list it in .awpignore."
    )


def workflow_folder(path: Path) -> Path:
    """The real path of a workflow's folder, given it or its manifest. Raises InvalidInput for any other path."""
    if not path.exists():
        raise InvalidInput(f"{path} does not exist. Give the folder that holds {MANIFEST_NAMES[0]}.")
    folder = path.parent if path.name in MANIFEST_NAMES else path
    if not folder.is_dir():
        raise InvalidInput(f"{path} is not a workflow. Give the folder that holds {MANIFEST_NAMES[0]}.")
    if not any((folder / name).is_file() for name in MANIFEST_NAMES):
        raise InvalidInput(f"{path} has no {MANIFEST_NAMES[0]}. Give the folder that holds that file.")
    return folder.resolve()


def _walk(root: Path, limits: Limits) -> Iterator[tuple[str, Path]]:
    """Each file that belongs in the bundle, as its path in the bundle and its real path."""
    ignored = _IgnoreList(root / ".awpignore", limits)
    # Each entry carries the real folders above it, to notice a link back to one of them.
    pending: list[tuple[str, tuple[Path, ...]]] = [("", (root,))]
    folder_count = 0
    while pending:
        prefix, ancestors = pending.pop()
        for entry in ancestors[-1].iterdir():
            name = prefix + entry.name
            if _is_left_out(name, entry) or ignored.matches(name, entry.is_dir()):
                continue
            target = _follow(entry, name, root) if entry.is_symlink() else entry
            if target is None or target in ancestors:
                continue
            _check_name(name)
            if target.is_dir():
                # Links between folders can multiply them without adding one file.
                folder_count += 1
                limits.check("bundle_files", folder_count, f"The number of folders in {root}")
                pending.append((f"{name}/", (*ancestors, target)))
            elif target.is_file():
                yield name, target


def is_secret(name: str) -> bool:
    """Whether the path is that of a file of secrets, or lies in a folder with such a name."""
    return _has_part(name, SECRET_FILES)


def is_submitted(name: str) -> bool:
    """Whether a run receives the file at this path, as far as its path tells."""
    written_by_runs = any(name.startswith(f"{folder}/") for folder in _WRITTEN_BY_RUNS)
    return not (written_by_runs or _has_part(name, SECRET_FILES + _CLUTTER))


def _has_part(name: str, patterns: Sequence[str]) -> bool:
    """Whether the file's own name, or that of a folder above it, matches one of the patterns."""
    parts = set(name.lower().split("/"))
    return any(fnmatchcase(part, pattern) for part, pattern in product(parts, patterns))


def _is_left_out(name: str, path: Path) -> bool:
    if _has_part(name, SECRET_FILES + _CLUTTER):
        return True
    if not path.is_dir():
        return False
    # pyvenv.cfg marks a virtual environment, whatever its folder is called.
    return name in _WRITTEN_BY_RUNS or (path / "pyvenv.cfg").exists()


def _follow(link: Path, name: str, root: Path) -> Path | None:
    """Where a link leads, or None if that is something a bundle never holds."""
    target = Path(os.path.realpath(link))  # unlike Path.resolve, it accepts a loop of links
    if not target.is_relative_to(root):
        raise InvalidInput(
            f"{name} is a link that leads outside the workflow folder. "
            "Copy its target into the folder, or list it in .awpignore."
        )
    target_name = target.relative_to(root).as_posix()
    return None if _is_left_out(target_name, target) else target


def _check_name(name: str) -> None:
    try:
        name.encode()
    except UnicodeEncodeError:
        raise InvalidInput(
            f"The file name {name!a} is not UTF-8. Rename it, or list it in .awpignore."
        ) from None


class _IgnoreList:
    """The patterns of `.awpignore`: one glob a line, as in `.gitignore`. The last that matches decides."""

    def __init__(self, file: Path, limits: Limits) -> None:
        self._patterns: list[str] = []
        if file.is_file():
            limits.check("bundle_bytes", file.stat().st_size, f"The size of {file}")
            lines = (line.strip().replace("\\", "/") for line in decode(file.read_bytes()).splitlines())
            self._patterns = [line for line in lines if line and not line.startswith("#")]

    def matches(self, name: str, is_folder: bool) -> bool:
        for pattern in reversed(self._patterns):
            glob = pattern.removeprefix("!")
            if glob.endswith("/") and not is_folder:
                continue
            if _glob_matches(_segments(glob.rstrip("/")), name.split("/")):
                return not pattern.startswith("!")
        return False


def _segments(glob: str) -> list[str]:
    """A glob, split at its slashes. One that has no slash matches at any depth."""
    if "/" not in glob:
        return ["**", glob]
    return glob.removeprefix("./").lstrip("/").split("/")


def _glob_matches(segments: Sequence[str], parts: Sequence[str]) -> bool:
    """Whether a glob's segments match all the parts of a path. `**` matches any number of parts."""
    reached = {0}  # how many parts the segments so far can have consumed
    for segment in segments:
        if segment == "**" and reached:
            reached = set(range(min(reached), len(parts) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(parts) and fnmatchcase(parts[at], segment)}
    return len(parts) in reached
