"""Reads and writes below a folder in which untrusted code may be making links. No link is ever followed."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_DEEPEST = 40


def write_file(root: Path, path: str, content: bytes) -> None:
    with _parent_of(root, path, create=True) as (parent, name):
        with suppress(FileNotFoundError):
            os.unlink(name, dir_fd=parent)
        descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=parent)
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)


def remove_file(root: Path, path: str) -> None:
    with suppress(OSError), _parent_of(root, path, create=False) as (parent, name):
        os.unlink(name, dir_fd=parent)


def read_file(root: Path, path: str, most_bytes: int) -> bytes:
    """A file's content, up to one byte more than `most_bytes`, so that the caller can tell a file that is too large."""
    with _parent_of(root, path, create=False) as (parent, name):
        descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
    with os.fdopen(descriptor, "rb") as file:
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise FileNotFoundError(path)
        return file.read(most_bytes + 1)


def regular_files(root: Path) -> Iterator[tuple[str, os.stat_result]]:
    """The path and status of each regular file below `root`.

    Anything else, such as a link or a pipe, is removed, because trusted code may be the next to open it.
    """
    for folder, folders, names, descriptor in os.fwalk(root):
        below = Path(folder).relative_to(root)
        for name in [*names, *folders]:
            with suppress(OSError):
                found = os.stat(name, dir_fd=descriptor, follow_symlinks=False)
                if stat.S_ISREG(found.st_mode):
                    yield (below / name).as_posix(), found
                elif not stat.S_ISDIR(found.st_mode):
                    os.unlink(name, dir_fd=descriptor)
        if len(below.parts) >= _DEEPEST:
            folders.clear()


@contextmanager
def _parent_of(root: Path, path: str, *, create: bool) -> Iterator[tuple[int, str]]:
    """Give a descriptor of the folder that holds `path`, reached one name at a time, and the file's name in it."""
    *folders, name = path.split("/")
    descriptor = os.open(root, _DIRECTORY)
    try:
        for folder in folders:
            if create:
                with suppress(FileExistsError):
                    os.mkdir(folder, dir_fd=descriptor)
            inner = os.open(folder, _DIRECTORY, dir_fd=descriptor)
            os.close(descriptor)
            descriptor = inner
        yield descriptor, name
    finally:
        os.close(descriptor)
