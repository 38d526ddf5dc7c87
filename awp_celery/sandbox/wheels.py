"""Folders of installed packages, one for each workflow and set of requirements. None is ever changed."""

import hashlib
import os
import re
import sys
import sysconfig
import time
from collections.abc import Collection
from contextlib import suppress
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from awp_celery.errors import AwpError, InvalidInput
from awp_celery.interrupt import Interrupt
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.sandbox.scratch import remove_abandoned, scratch_folder

_SHOWN_LOG_CHARS = 1000
_PLAIN = re.compile(r"[A-Za-z0-9][\w.\[\], <>=!~*+-]{0,150}", re.ASCII)
# pip takes whatever ends like this for a file.
_ARCHIVE = re.compile(r"\.(whl|zip|tar|tgz|tbz|txz|tlz|gz|bz2|xz|lz|lzma)\s*(\[.*)?$", re.IGNORECASE)
_PIP_VARIABLE = re.compile(r"PIP_.*|.*_PROXY|.*_CA_BUNDLE|SSL_CERT_.*|XDG_.*|HOME|PATH|NETRC", re.IGNORECASE)
# --only-binary does not cover a dependency that a wheel names by URL. Building one needs a subprocess.
_PIP = """
import runpy, sys
def refuse(event, _):
    if event == "subprocess.Popen":
        raise PermissionError("only wheels are installed, and this needs a build")
sys.addaudithook(refuse)
runpy.run_module("pip", run_name="__main__", alter_sys=True)
"""


class InstallFailed(AwpError):
    """pip did not install what was asked for."""


def parse(text: str) -> Requirement:
    with suppress(InvalidRequirement):
        if _PLAIN.fullmatch(text) and not _ARCHIVE.search(text):
            requirement = Requirement(text)
            requirement.name = canonicalize_name(requirement.name)
            return requirement
    raise InvalidInput(
        f"{text[:100]!r} is not a package. Give a name and perhaps a version, such as numpy>=2: "
        "no URL, path or flag."
    )


def version_in(folder: Path | None, name: str) -> str | None:
    """The version of a package in this folder, or with no folder in the worker's own environment. None if absent."""
    found = distributions(name=name, path=[str(folder)] if folder else sys.path)
    return next((each.version for each in found), None)


class Shelf:
    """One workflow's folders of packages, each named by a digest of its requirements."""

    def __init__(self, home: Path, workflow: str) -> None:
        self._top = home.expanduser().resolve() / "packages" / _digest(workflow)

    def provide(self, wanted: Collection[Requirement], seconds: float, interrupt: Interrupt) -> Path:
        """The folder with these packages, installing them first if need be. Raises InstallFailed or TimeoutError."""
        place = self._place(wanted)
        if not place.is_dir():
            remove_abandoned(self._top)
            with scratch_folder(self._top) as scratch:
                _install(wanted, scratch, seconds, interrupt)
                try:
                    (scratch / "target").rename(place)
                except OSError:
                    if not place.is_dir():  # If it is there, another install has won the race.
                        raise
        return place.resolve()

    def alias(self, wanted: Collection[Requirement], folder: Path) -> None:
        """Note that `folder` meets these requirements too."""
        with suppress(FileExistsError):
            self._place(wanted).symlink_to(folder.name)

    def _place(self, wanted: Collection[Requirement]) -> Path:
        python = [sys.implementation.cache_tag, sysconfig.get_platform()]
        return self._top / _digest("\n".join([*python, *sorted(set(map(str, wanted)))]))


def _install(wanted: Collection[Requirement], scratch: Path, seconds: float, interrupt: Interrupt) -> None:
    if not find_spec("pip"):
        raise InstallFailed("The worker's Python has no pip. Add it with `python -m ensurepip`.")
    argv = [sys.executable, "-P", "-c", _PIP, "install", "--quiet", "--no-input", "--no-user"]
    argv += ["--disable-pip-version-check", "--no-warn-conflicts", "--only-binary=:all:", "--target=target"]
    env = {name: value for name, value in os.environ.items() if _PIP_VARIABLE.fullmatch(name)}
    env |= {"TMPDIR": str(scratch), "PIP_ROOT_USER_ACTION": "ignore"}
    log = scratch / "pip.log"
    deadline = time.monotonic() + seconds
    with (
        log.open("wb") as sink,
        ProcessGroup([*argv, "--", *map(str, wanted)], env=env, cwd=scratch, output=sink) as group,
    ):
        while (code := group.wait(0.1)) is None:
            if interrupt.fired or time.monotonic() >= deadline:
                raise TimeoutError
    if code:
        without_logins = re.sub(r"://[^/\s]*@", "://", log.read_text(errors="replace"))
        said = without_logins.strip()[-_SHOWN_LOG_CHARS:]
        raise InstallFailed(f"pip failed. Check the name and version; only wheels are installed.\n{said}")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
