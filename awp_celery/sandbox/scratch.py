"""Scratch folders for steps. A killed worker's are removed by the next one that starts on its host."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from awp_celery.scratch_names import PREFIX


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """A new folder that is removed when the block ends. With no `parent`, it is in the system's temporary folder."""
    while True:
        folder = _new_folder(parent)
        # The lock marks it as in use. Until we hold it, a starting worker may take it for abandoned.
        with folder, suppress(_Removed), _locked(Path(folder.name), wait=True):
            yield Path(folder.name).resolve()
            return


def _new_folder(parent: Path | None) -> "_Folder":
    try:
        if parent:
            parent.mkdir(parents=True, exist_ok=True)
        return _Folder(prefix=PREFIX, dir=parent, ignore_cleanup_errors=True)
    except OSError as error:
        # Still an OSError, which callers handle. Only its words change.
        raise OSError(
            error.errno,
            f"Cannot make a scratch folder in {parent or 'the temporary folder'}: {error.strerror}. "
            "Set AWP_SCRATCH_DIR to a folder that the worker can write to",
        ) from None


def remove_abandoned(parent: Path | None) -> None:
    """Remove the scratch folders that no process holds a lock on."""
    for folder in Path(parent or tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError, _Removed), _locked(folder, wait=False):
            try:
                shutil.rmtree(folder, ignore_errors=True)
            except RecursionError:
                _remove_deep(folder)


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


class _Folder(tempfile.TemporaryDirectory[str]):
    def cleanup(self) -> None:
        try:
            super().cleanup()
        except RecursionError:
            _remove_deep(Path(self.name))


def _remove_deep(folder: Path) -> None:
    """Remove a folder with `rm`, because sandboxed code can nest folders deeper than Python can walk."""
    subprocess.run(["/bin/rm", "-rf", "--", folder], capture_output=True, check=False)


class _Removed(Exception):
    """The folder was removed before we had its lock."""


@contextmanager
def _locked(folder: Path, *, wait: bool) -> Iterator[None]:
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    except FileNotFoundError:
        raise _Removed from None
    try:
        mode = fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB
        fcntl.flock(descriptor, mode)
        if not folder.exists():
            raise _Removed
        yield
    finally:
        os.close(descriptor)
