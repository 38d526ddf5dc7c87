"""Packs a folder as a `.awp.zip` in the reference runtime's layout, and unpacks a package of either layout."""

import io
import json
import os
import posixpath
import re
import stat
import zipfile
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from pathlib import Path

from awp_celery.authoring.writing import write_new
from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES
from awp_celery.definition.files.archive import MODE_SHIFT, Member
from awp_celery.definition.files.bundle import MANIFEST_NAMES, read_folder, workflow_folder
from awp_celery.definition.files.package import (
    DIGESTS,
    LISTING,
    Package,
    checksum_of,
    digest_of,
    read_package,
)
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.settings import Settings

_SUFFIX = ".awp.zip"
# A run may read these, but a package leaves them out: it goes to other people, and they hold memory, inputs or keys.
_LOCAL_FOLDERS = ("workspace", "runs", "data/output")
_LOCAL_FILES = (".env", ".envrc", _SUFFIX)
_FOLDER_NAME = re.compile(r"[^\W][\w .+-]{0,200}")
_SHOWN_CHARS = 200


def pack(path: Path, output: Path | None, settings: Settings, *, replace: bool) -> Path:
    """Write the workflow's package, and give its path. As in AWP, the workflow is not validated."""
    bundle = read_folder(path, settings.limits)
    root = workflow_folder(path)
    target = output or root.with_name(root.name + _SUFFIX)
    private = {os.path.realpath(each) for each in (target, settings.secrets_file) if each}
    files = {}
    for name in _shared(bundle.files):
        if os.path.realpath(root / name) not in private:
            mode = (root / name).stat().st_mode
            files[name] = Member(bundle.files[name], executable=bool(mode & stat.S_IXUSR))
    for name in files:
        if name in (LISTING, DIGESTS) or re.search(r"[\n\r\\]", name):
            raise InvalidInput(
                f"A package cannot hold a file named {name!r}. Rename it, or list it in .awpignore."
            )
    listings = _listings(root.name, files)
    _save(_zipped(files | listings), target, replace=replace)
    return target


def unpack(path: Path, output: Path | None, limits: Limits) -> tuple[Path, Package]:
    """Write a package's files into `output`, or else a folder of the package's name. Gives the folder and package."""
    package = read_package(path, limits)
    if output is None and not _FOLDER_NAME.fullmatch(package.name):
        raise InvalidInput(
            f"The package's name {package.name[:_SHOWN_CHARS]!r} cannot name a folder. Give one with -o."
        )
    folder = output or Path(package.name)
    write_new(package.files, folder)
    return folder, package


def _shared(names: Collection[str]) -> list[str]:
    """The paths that may go to other people, without the local files of the workflow and its subworkflows."""
    workflows = [posixpath.dirname(name) for name in names if posixpath.basename(name) in MANIFEST_NAMES]
    local_folders: list[str] = []
    for home in workflows:
        local_folders += [posixpath.join(home, folder, "") for folder in _LOCAL_FOLDERS]
    prefixes = tuple(local_folders)
    return [
        name for name in names if not name.startswith(prefixes) and not name.lower().endswith(_LOCAL_FILES)
    ]


def _listings(name: str, files: Mapping[str, Member]) -> dict[str, Member]:
    """The two files in which a package describes itself, as the reference runtime writes them."""
    digests = {path: digest_of(member.data) for path, member in files.items()}
    listing = {
        "awp_package": "1.0.0",
        "workflow_name": name,
        "created_at": datetime.now(UTC).isoformat(),
        "checksum": checksum_of(digests),
        "contents": {
            "agents": sum(posixpath.basename(path) in AGENT_FILE_NAMES for path in files),
            "tools": sum(path.startswith(("mcp/", "tools/")) and path.endswith(".py") for path in files),
            "skills": len({path.split("/")[1] for path in files if path.startswith("skills/")}),
            "has_memory_snapshot": False,
        },
    }
    digest_lines = [f"{digest}  {path}" for path, digest in digests.items()]
    return {
        LISTING: Member(json.dumps(listing, indent=2).encode()),
        DIGESTS: Member("\n".join(digest_lines).encode()),
    }


def _zipped(files: Mapping[str, Member]) -> bytes:
    buffer = io.BytesIO()
    now = datetime.now().timetuple()[:6]  # from the year to the second
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, member in files.items():
            entry = zipfile.ZipInfo(name, now)
            permissions = 0o755 if member.executable else 0o644
            entry.external_attr = (stat.S_IFREG | permissions) << MODE_SHIFT
            archive.writestr(entry, member.data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _save(data: bytes, target: Path, *, replace: bool) -> None:
    if target.is_dir():
        raise InvalidInput(
            f"{target} is a folder. Give -o a file's name, such as {target / 'flow'}{_SUFFIX}."
        )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(target) and not replace:
            raise InvalidInput(f"{target} exists. Add --force to replace it, or give another name with -o.")
        target.write_bytes(data)
    except OSError as error:
        raise InvalidInput(f"Cannot write {target}: {error.strerror}. Give another name with -o.") from None
