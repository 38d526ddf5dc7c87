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
    """References by path in the run, and contents by digest."""
    refs: dict[str, FileRef] = {}
    blobs: dict[str, bytes] = {}
    total = 0
    for name, content in _contents(() if given is None else given, limits):
        name = unicodedata.normalize(
            "NFC", name
        )  # macOS may store an accent apart, and no model writes it so
        if not is_storable(name) or {"", ".", ".."} & set(name.split("/")):
            raise InvalidInput(
                f"{name!r} cannot name an input. Use a plain relative path, such as data/items.csv."
            )
        ref, path = FileRef(hashlib.sha256(content).hexdigest(), len(content)), f"{INPUTS}/{name}"
        if refs.setdefault(path, ref) != ref:
            raise InvalidInput(
                f"Two different inputs are named {name}. Rename one, or give their common folder."
            )
        blobs[ref.digest] = content
        total += ref.size
        limits.check("blob_bytes", ref.size, f"The input {name}")
        limits.check("run_files", len(refs), "The number of input files")
        limits.check("run_file_bytes", total, "The size of the inputs")
    if clash := next(
        (path for path in refs if any(str(above) in refs for above in Path(path).parents)), None
    ):
        raise InvalidInput(f"The input {clash} lies below another input that is a file. Rename one.")
    return refs, blobs


def _contents(given: Inputs, limits: Limits) -> Iterator[tuple[str, bytes]]:
    if isinstance(given, Mapping):
        for name, content in given.items():
            if not isinstance(content, str | bytes):
                raise InvalidInput(
                    f"The input {name} must be text or bytes. To give files, pass a list of paths."
                )
            yield (
                str(name).replace("\\", "/"),
                content.encode(errors="replace") if isinstance(content, str) else content,
            )
        return
    for each in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        # An empty path, as an unset shell variable leaves, would mean the whole working folder.
        if not isinstance(each, str | os.PathLike) or each == "":
            raise InvalidInput("An input is empty or is not a path. Give paths, or a map of name to content.")
        top = Path(os.path.abspath(expand_home(each)))  # noqa: PTH100 - a link keeps its own name
        try:
            for path in _files_below(top) if top.is_dir() else [top]:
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
        for path in (Path(folder, name) for name in (*folders, *_kept(names))):
            if not Path(os.path.realpath(path)).is_relative_to(top.resolve()):
                raise InvalidInput(
                    f"{path} is a link that leaves {top}. Give its target as an input of its own."
                )
            if path.is_file():
                yield path


def _kept(names: list[str]) -> list[str]:
    return sorted(name for name in names if not any(fnmatchcase(name.lower(), each) for each in _LEFT_OUT))
