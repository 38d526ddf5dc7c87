"""Where the archive's objects lie. An object is written once, under a name that is never used again."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Protocol

from awp_celery.errors import ArchiveUnavailable, InvalidInput, how_to_install
from awp_celery.settings import Settings


class NoSuchObject(ArchiveUnavailable):
    """The archive answers, and lacks an object."""

    def __init__(self, address: str, name: str) -> None:
        super().__init__(
            f"The archive at {address} has no object {name}.",
            remedy="Check that AWP_ARCHIVE_URL is the same as the workers', or put the object back from a backup.",
        )


class Storage(Protocol):
    """Each method raises ArchiveUnavailable if it fails."""

    # The archive's URL, which holds no credentials.
    address: str

    def write(self, name: str, content: IO[bytes]) -> None:
        """Store the whole of `content`, and return once it would survive a power cut."""

    def size(self, name: str) -> int: ...

    def read(self, name: str, start: int, length: int) -> bytes: ...

    def delete(self, names: Sequence[str]) -> None:
        """Remove those of the objects that exist."""


def has_object(storage: Storage, name: str) -> bool:
    try:
        storage.size(name)
    except NoSuchObject:
        return False
    return True


def check_archive_extra(settings: Settings) -> None:
    """Raise if the archive is a bucket, and the library for S3 is not installed."""
    if settings.archive_url and not settings.archive_folder and not find_spec("obstore"):
        raise InvalidInput("archive_url names a bucket, which needs obstore.", remedy=how_to_install("s3"))


def open_storage(settings: Settings) -> Storage:
    assert settings.archive_url
    if settings.archive_folder:
        return Folder(settings.archive_folder)
    check_archive_extra(settings)
    from awp_celery.store.archive.bucket import Bucket

    return Bucket(settings.archive_url, settings.archive_s3)


class Folder:
    """Objects as files. obstore's local store is not used, because a kill leaves its temporary files behind."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.address = f"file://{path}"

    def write(self, name: str, content: IO[bytes]) -> None:
        # Nothing refers to a name until its object is verified, so half a file does no harm.
        path = self._path / name
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                content.seek(0)
                shutil.copyfileobj(content, file)
                file.flush()
                os.fsync(file.fileno())
            for folder in Path(name).parents:
                _sync_folder(self._path / folder)

    def size(self, name: str) -> int:
        with self._explained(name):
            return (self._path / name).stat().st_size

    def read(self, name: str, start: int, length: int) -> bytes:
        with self._explained(name), (self._path / name).open("rb") as file:
            file.seek(start)
            return file.read(length)

    def delete(self, names: Sequence[str]) -> None:
        with self._explained():
            for name in names:
                (self._path / name).unlink(missing_ok=True)

    @contextmanager
    def _explained(self, wanted: str | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if wanted and isinstance(error, FileNotFoundError):
                raise NoSuchObject(self.address, wanted) from None
            raise ArchiveUnavailable(
                f"The archive at {self.address} cannot be used ({error.strerror}).",
                remedy="Check that the folder is mounted and has room, and that this user may read and write it.",
            ) from None


def _sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
