"""Writes files into a folder without harming what is there."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from awp_celery.definition.files.archive import Member
from awp_celery.errors import InvalidInput


def write_new(files: Mapping[str, Member], folder: Path) -> None:
    """Write all of the files into the folder, or none. A file that is there already must have the same content."""
    try:
        absent = [name for name, member in files.items() if _is_absent(folder, name, member.data)]
        with ExitStack() as undo:
            for name in absent:
                _write(folder / name, files[name], undo)
            undo.pop_all()
    except OSError as error:
        raise InvalidInput(
            f"Cannot write {error.filename or folder}: {error.strerror}. Choose another folder."
        ) from None


def _is_absent(folder: Path, name: str, data: bytes) -> bool:
    """Whether a file is still to be written. Raises InvalidInput if it differs, or would land outside the folder."""
    target = folder / name
    if not Path(os.path.realpath(target)).is_relative_to(os.path.realpath(folder)):
        raise InvalidInput(f"A link leads {target} outside {folder}. Choose another folder.")
    if not os.path.lexists(target):
        return True
    if target.is_file() and target.stat().st_size == len(data) and target.read_bytes() == data:
        return False
    raise InvalidInput(
        f"{target} exists and differs, so nothing was written. Move it, or choose another folder."
    )


def _write(target: Path, member: Member, undo: ExitStack) -> None:
    """Write one file, and put on `undo` the removal of it and of each folder that was made for it."""
    for parent in reversed(target.parents):
        if not parent.is_dir():
            parent.mkdir()
            undo.callback(parent.rmdir)
    permissions = 0o777 if member.executable else 0o666  # the user's umask narrows these
    target.touch(permissions, exist_ok=False)
    undo.callback(target.unlink)
    target.write_bytes(member.data)
