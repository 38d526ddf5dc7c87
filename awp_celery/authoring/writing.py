"""Writes files into a folder without harming what is there."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from awp_celery.definition.files.archive import Member
from awp_celery.errors import InvalidInput


def write_new(files: Mapping[str, Member], folder: Path) -> None:
    """Writes all of them or none. A file that is there already must be the same."""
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
    for parent in reversed(target.parents):
        if not parent.is_dir():
            parent.mkdir()
            undo.callback(parent.rmdir)
    target.touch(0o777 if member.executable else 0o666, exist_ok=False)
    undo.callback(target.unlink)
    target.write_bytes(member.data)
