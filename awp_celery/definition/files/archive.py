"""Reads a zip that may be hostile. What it claims to hold is checked before any of it is expanded."""

import io
import re
import stat
import zipfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits

# Room for a package's own two listings, beside the workflow's files.
_LISTINGS = 2
_DIRECTORY_ENTRY = b"PK\x01\x02"  # the bytes that start each entry in a zip's directory
_LONGEST_PATH = 1024  # macOS can write none longer
_SHOWN_CHARS = 200
# Bits in an entry's flags.
_ENCRYPTED = 0x1
_UTF8_NAME = 0x800
# An entry's Unix mode lies in the upper half of its external attributes.
MODE_SHIFT = 16
# Only for these methods does zipfile bound how much it expands at one time.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OverflowError)


@dataclass(frozen=True)
class Member:
    """One file of a package."""

    data: bytes
    executable: bool = False


class _WatchedFile(io.FileIO):
    """A file that shows each piece that is read from it to `on_read`.

    zipfile reads the whole directory at one go, and makes an object of every entry before we could count them.
    Watching the read lets us count first.
    """

    on_read: Callable[[bytes], None] | None = None

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if self.on_read:
            self.on_read(data)
        return data


def read_archive(path: Path, limits: Limits) -> dict[str, Member]:
    """The zip's files, by relative POSIX path. Raises InvalidInput if it is damaged, unsafe or too large."""

    def count_entries(data: bytes) -> None:
        # An entry is a file or a folder, and there may be as many of each as the size limit says.
        entries = data.count(_DIRECTORY_ENTRY) - _LISTINGS
        limits.check("bundle_files", entries // 2, f"The number of files in {path}")

    try:
        size = path.stat().st_size
        limits.check("bundle_bytes", size, f"The size of {path}")
        with _WatchedFile(path) as file:
            file.on_read = count_entries
            with zipfile.ZipFile(file) as archive:
                file.on_read = None
                entries = _checked(archive.infolist(), path, size, limits)
                return {name: _expand(archive, entry) for name, entry in entries.items()}
    except _DAMAGE as error:
        cause = str(error)[:_SHOWN_CHARS] or "it ends early"
        raise InvalidInput(f"{path} is not a zip file, or is damaged: {cause}. Get a new copy.") from None
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}. Give a .awp.zip file.") from None


def _checked(
    entries: list[zipfile.ZipInfo], path: Path, size: int, limits: Limits
) -> dict[str, zipfile.ZipInfo]:
    """The entries that are files, by their tidied paths, once the whole directory has been found safe."""
    files: dict[str, zipfile.ZipInfo] = {}
    for entry in entries:
        name = _name_of(entry)
        if fault := _fault(name, entry):
            raise _refusal(path, name, fault)
        if not name.endswith("/"):
            name = "/".join(part for part in name.split("/") if part not in ("", "."))
            if files.setdefault(name, entry) is not entry:
                raise _refusal(path, name, "is in it twice")
    limits.check("bundle_files", len(files) - _LISTINGS, f"The number of files in {path}")
    limits.check("bundle_bytes", sum(each.file_size for each in entries), f"The unpacked size of {path}")
    if sum(each.compress_size for each in entries) > size:
        raise zipfile.BadZipFile("its files overlap")
    folders = {"", *_folders(files, path, limits)}  # "" is the package's own folder
    if clashes := files.keys() & folders:
        raise _refusal(path, min(clashes), "is both a file and a folder")
    return files


def _name_of(entry: zipfile.ZipInfo) -> str:
    name = entry.filename
    if not entry.flag_bits & _UTF8_NAME:  # macOS writes UTF-8 without saying so
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")  # as Windows PowerShell writes them


def _fault(name: str, entry: zipfile.ZipInfo) -> str | None:
    """Why an entry is refused, worded to follow its name, or None if it is acceptable."""
    if len(name.encode()) > _LONGEST_PATH:
        return f"has a path of more than {_LONGEST_PATH} bytes"
    if re.match(r"/|[A-Za-z]:", name) or ".." in name.split("/"):
        return "has a path outside the package's folder"
    if stat.S_IFMT(entry.external_attr >> MODE_SHIFT) not in (0, stat.S_IFREG, stat.S_IFDIR):
        return "is a symbolic link or a device, not a file"
    if entry.flag_bits & _ENCRYPTED:
        return "is encrypted"
    if entry.compress_type not in _METHODS:
        return "is compressed by a method other than deflate"
    return None


def _folders(names: Iterable[str], path: Path, limits: Limits) -> set[str]:
    """Every folder that these files lie in, at any depth."""
    folders: set[str] = set()
    for name in names:
        folder = name.rpartition("/")[0]
        while folder and folder not in folders:
            folders.add(folder)
            folder = folder.rpartition("/")[0]
        limits.check("bundle_files", len(folders), f"The number of folders in {path}")
    return folders


def _expand(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Member:
    with archive.open(entry) as stream:
        # Given no size, zipfile expands everything first, whatever the entry claims.
        data = stream.read(entry.file_size + 1)
    mode = entry.external_attr >> MODE_SHIFT
    return Member(data, executable=bool(mode & stat.S_IXUSR))


def _refusal(path: Path, name: str, fault: str) -> InvalidInput:
    return InvalidInput(
        f"{path} is refused: {name[:_SHOWN_CHARS]!r} {fault}. Make the package again, with `awp-celery pack`."
    )
