"""Reads a `.awp.zip`, in the reference runtime's layout or the specification's, and checks its digests."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, ValidationError

from awp_celery.definition.files.archive import Member, read_archive
from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle, is_secret, is_submitted, read_folder
from awp_celery.definition.files.text import decode
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits

# The two files in which a package describes itself. Only the reference runtime's layout has the second.
LISTING = "manifest.json"
DIGESTS = "checksums.sha256"
# The bytes that a zip file starts with.
ZIP_MARK = b"PK\x03\x04"

# A line of DIGESTS is a digest, two spaces and a path.
_DIGEST_CHARS = 64
_PATH_START = _DIGEST_CHARS + 2
_SHOWN_CHARS = 200


class _ListedFile(BaseModel):
    path: str
    sha256: str


class _Listing(BaseModel):
    """What `manifest.json` holds. The reference writes `workflow_name`; the specification has `name` and `files`."""

    checksum: str
    workflow_name: str = ""
    name: str = ""
    files: list[_ListedFile] | None = None


@dataclass(frozen=True)
class Package:
    """The content of a package whose digests have been checked."""

    name: str  # as the package claims it, so not safe as a path
    files: Mapping[str, Member]
    secrets: tuple[str, ...]  # the files of secrets that it holds, which are left out of `files`


def is_package(path: Path) -> bool:
    """Whether the path is a zip file, judged by its name or, since `pack -o` takes any name, its first bytes."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return path.suffix.lower() == ".zip" or file.read(len(ZIP_MARK)) == ZIP_MARK
    except OSError:
        return False  # whoever reads it next says why


def read_bundle(path: Path, limits: Limits) -> Bundle:
    """What a run receives of a workflow folder or a package."""
    if not is_package(path):
        return read_folder(path, limits)
    files = read_package(path, limits).files
    return Bundle({name: files[name].data for name in sorted(files) if is_submitted(name)})


def read_package(path: Path, limits: Limits) -> Package:
    """Read a package of either layout. Raises InvalidInput unless it holds just what it lists, unchanged."""
    files = _below_top_folder(read_archive(path, limits))
    listing = _take_listing(files, path, limits)
    manifest = next((name for name in MANIFEST_NAMES if name in files), None)
    if manifest is None:
        raise _damaged(path, f"it has no {MANIFEST_NAMES[0]}")
    if listing.files is None:  # the reference runtime's layout
        lines = _take(files, DIGESTS, limits).split("\n")
        listed = {line[_PATH_START:]: line[:_DIGEST_CHARS] for line in lines if line}
        checksum = checksum_of(listed)
    else:  # the specification's layout
        listed = {each.path: each.sha256 for each in listing.files if each.path != LISTING}
        checksum = digest_of(files[manifest].data)
    by_posix_path = {name.replace("\\", "/"): digest for name, digest in listed.items()}
    if fault := _difference(files, by_posix_path):
        raise _damaged(path, fault)
    if _bare(listing.checksum) != checksum:
        raise _damaged(path, f"the checksum in {LISTING} is wrong")
    return Package(
        name=listing.workflow_name or listing.name,
        files={name: member for name, member in files.items() if not is_secret(name)},
        secrets=tuple(sorted(filter(is_secret, files))),
    )


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checksum_of(digests: Mapping[str, str]) -> str:
    """The checksum of a whole package, as the reference runtime works it out from its files' digests."""
    return digest_of(json.dumps(digests, sort_keys=True).encode())


def _below_top_folder(members: dict[str, Member]) -> dict[str, Member]:
    """The files without their common top folder, if all of them, other than the listing, lie in one."""
    # Finder adds this folder to whatever it zips.
    files = {name: member for name, member in members.items() if not name.startswith("__MACOSX/")}
    tops = {name.partition("/")[0] for name in files if "/" in name or name != LISTING}
    if len(tops) != 1 or tops & files.keys():
        return files
    top = tops.pop()
    return {name.removeprefix(f"{top}/"): member for name, member in files.items()}


def _take_listing(files: dict[str, Member], path: Path, limits: Limits) -> _Listing:
    if LISTING not in files:
        raise InvalidInput(
            f"{path} is not an AWP package: it has no {LISTING}. Unzip it, and use or `pack` the folder."
        )
    try:
        return _Listing.model_validate_json(_take(files, LISTING, limits))
    except ValidationError as error:
        first = error.errors()[0]
        fault = ": ".join([LISTING, *map(str, first["loc"]), first["msg"]])
        raise _damaged(path, fault) from None


def _take(files: dict[str, Member], name: str, limits: Limits) -> str:
    """Remove a file from `files` and give its text, which is empty if the file was not there."""
    data = files.pop(name, Member(b"")).data
    limits.check("yaml_bytes", len(data), f"The size of the package's {name}")
    return decode(data)


def _difference(files: Mapping[str, Member], listed: Mapping[str, str]) -> str | None:
    """The first way in which the files differ from the listed digests, or None if they agree."""
    for name, member in files.items():
        if name not in listed:
            return f"{name!r} is not among the files it lists"
        if _bare(listed[name]) != digest_of(member.data):
            return f"{name!r} does not match its checksum"
    # The reference packs secrets, and a careful sender takes them out again.
    missing = [name for name in listed if name not in files and not is_secret(name)]
    if missing:
        return f"{missing[0][:_SHOWN_CHARS]!r} is listed but missing"
    return None


def _bare(digest: str) -> str:
    return digest.lower().removeprefix("sha256:")


def _damaged(path: Path, fault: str) -> InvalidInput:
    return InvalidInput(f"{path} is damaged or was changed: {fault}. Get a new copy, or pack it again.")
