"""Reads the files that a caller gives a run."""

import hashlib
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path

from awp_celery.definition.files.bundle import SECRET_FILES
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.runlog.files import FileRef
from awp_celery.settings import expand_home
from awp_celery.tools.workspace import INPUTS, is_storable

AnyPath = str | os.PathLike[str]
# Paths of files and folders, or contents by name.
Inputs = AnyPath | Iterable[AnyPath] | Mapping[str, bytes | str]

_LEFT_OUT = (".git", "__pycache__", *SECRET_FILES)


def read_inputs(given: Inputs | None, limits: Limits) -> tuple[dict[str, FileRef], dict[str, bytes]]:
    """Give a reference to each input file by its path in the run, and the files' contents by digest."""
    refs: dict[str, FileRef] = {}
    blobs: dict[str, bytes] = {}
    total_bytes = 0
    for given_name, content in _contents(given, limits):
        name = _checked_name(given_name)
        ref = FileRef(hashlib.sha256(content).hexdigest(), len(content))
        if refs.setdefault(f"{INPUTS}/{name}", ref) != ref:
            raise InvalidInput(
                f"Two different inputs are named {name}. Rename one, or give their common folder."
            )
        blobs[ref.digest] = content
        total_bytes += ref.size
        limits.check("blob_bytes", ref.size, f"The input {name}")
        limits.check("run_files", len(refs), "The number of input files")
        limits.check("run_file_bytes", total_bytes, "The size of the inputs")
    for path in refs:
        if any(str(above) in refs for above in Path(path).parents):
            raise InvalidInput(f"The input {path} lies below another input that is a file. Rename one.")
    return refs, blobs


def _checked_name(given: str) -> str:
    # macOS may store an accent apart from its letter, and no model writes it so.
    name = unicodedata.normalize("NFC", given)
    if not is_storable(name) or {"", ".", ".."} & set(name.split("/")):
        raise InvalidInput(
            f"{name!r} cannot name an input. Use a plain relative path, such as data/items.csv."
        )
    return name


def _contents(given: Inputs | None, limits: Limits) -> Iterator[tuple[str, bytes]]:
    """The name and content of each input file, in whichever form the inputs were given."""
    if given is None:
        return
    if isinstance(given, Mapping):
        for name, content in given.items():
            yield str(name).replace("\\", "/"), _as_bytes(name, content)
    elif isinstance(given, Iterable) and not isinstance(given, str):
        for path in given:
            yield from _read_path(path, limits)
    else:
        yield from _read_path(given, limits)


def _as_bytes(name: object, content: object) -> bytes:
    if isinstance(content, str):
        return content.encode(errors="replace")
    if isinstance(content, bytes):
        return content
    raise InvalidInput(f"The input {name} must be text or bytes. To give files, pass a list of paths.")


def _read_path(given: AnyPath, limits: Limits) -> Iterator[tuple[str, bytes]]:
    """The name and content of a file, or of each file below a folder. Names begin with the folder's own."""
    # An empty path, as an unset shell variable leaves, would mean the whole working folder.
    if not isinstance(given, str | os.PathLike) or given == "":
        raise InvalidInput("An input is empty or is not a path. Give paths, or a map of name to content.")
    top = Path(os.path.abspath(expand_home(given)))  # noqa: PTH100 - a link keeps its own name
    try:
        paths = _files_below(top) if top.is_dir() else [top]
        for path in paths:
            limits.check("blob_bytes", path.stat().st_size, f"The input {path}")
            with path.open("rb") as file:
                yield path.relative_to(top.parent).as_posix(), file.read(limits.blob_bytes + 1)
    except OSError as error:
        raise InvalidInput(
            f"Cannot read the input {error.filename}: {error.strerror}. Check the path."
        ) from None


def _files_below(top: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise error

    for folder, folders, names in os.walk(top, onerror=refuse):
        folders[:] = _kept(folders)
        for name in (*folders, *_kept(names)):
            path = Path(folder, name)
            if not Path(os.path.realpath(path)).is_relative_to(top.resolve()):
                raise InvalidInput(
                    f"{path} is a link that leaves {top}. Give its target as an input of its own."
                )
            if path.is_file():
                yield path


def _kept(names: list[str]) -> list[str]:
    return sorted(name for name in names if not _is_left_out(name))


def _is_left_out(name: str) -> bool:
    return any(fnmatchcase(name.lower(), pattern) for pattern in _LEFT_OUT)
