"""What of the machine sandboxed code sees: the files it may read, and its environment."""

import os
import site
import sys
import tempfile
from functools import cache
from pathlib import Path

from awp_celery.errors import InvalidInput
from awp_celery.settings import Settings

PROGRAMS = Path(__file__).resolve().parent

# Not all of /usr or /etc: applications are deployed to /usr/src, and keys to /etc.
_SYSTEM = [
    f"{top}/{name}"
    for top in ("/usr", "/usr/local", "")
    for name in ("bin", "sbin", "lib", "lib32", "lib64", "libexec", "share")
    if f"{top}/{name}" != "/share"
]
_CONFIGURATION = [
    *("alternatives", "fonts", "ld.so.cache", "localtime", "matplotlibrc", "mime.types", "os-release"),
    *("passwd", "group", "nsswitch.conf", "hosts", "resolv.conf", "gai.conf", "services", "protocols"),
    *("ssl/certs", "ssl/cert.pem", "ssl/openssl.cnf", "pki/tls/certs", "pki/ca-trust/extracted"),
]


def readable(settings: Settings) -> list[str]:
    """The paths that sandboxed code may read. This raises InvalidInput if one of them holds the worker's own data."""
    granted = [
        os.path.normpath(Path(each).expanduser().absolute()) for each in settings.sandbox_readable if each
    ]
    private = {
        "AWP_HOME": settings.home,
        "AWP_SCRATCH_DIR": settings.scratch_dir or tempfile.gettempdir(),
        "AWP_SECRETS_FILE": settings.secrets_file,
        "AWP_ARCHIVE_URL": settings.archive_folder,
        "AWP_CONFIG": os.environ.get("AWP_CONFIG"),
        "the worker's entry in /proc": "/proc/self",
    }
    paths = [*always_readable(), *granted]
    shown = {Path(path).resolve(): path for path in paths}
    for name, value in private.items():
        if not value:
            continue
        place = Path(value).expanduser().resolve()
        for holder in (place, *place.parents):
            if holder in shown:
                raise InvalidInput(
                    f"Sandboxed code may read {shown[holder]}, which holds {name}. "
                    "Move that elsewhere, or narrow AWP_SANDBOX_READABLE."
                )
    return paths


@cache
def always_readable() -> tuple[str, ...]:
    """The system's programs, this Python and our own programs. A path below one that is listed is left out."""
    # Only parts of each prefix are shown, because a virtual environment may be the top of a project.
    python = [
        f"{prefix}/{name}"
        for prefix in (sys.base_prefix, sys.prefix)
        for name in ("bin", "lib", "lib64", "pyvenv.cfg")
    ]
    wanted = [*_SYSTEM, *(f"/etc/{name}" for name in _CONFIGURATION), *python, *_user_packages()]
    wanted += [os.path.realpath(sys.executable), str(PROGRAMS)]
    kept: list[str] = []
    for path in dict.fromkeys(wanted):
        if os.access(path, os.F_OK) and not any(path.startswith(f"{other}/") for other in kept):
            kept.append(path)
    return tuple(kept)


def environment(temporary: str, packages: Path | None) -> dict[str, str]:
    """The environment of sandboxed code. Nothing in it comes from the worker's own."""
    programs = [str(Path(sys.executable).parent), "/usr/local/bin", "/usr/bin", "/bin"]
    modules = _user_packages()
    if packages:
        programs.insert(0, f"{packages}/bin")
        modules.insert(0, str(packages))
    return {
        "PATH": ":".join(programs),
        "PYTHONPATH": ":".join(modules),
        "HOME": temporary,
        "TMPDIR": temporary,
        "LANG": "C.UTF-8",
        "PYTHONUTF8": "1",
        "PYTHONUNBUFFERED": "1",
        "PYTHONDONTWRITEBYTECODE": "1",
        # Code that is run again after a crash then meets its sets in the same order.
        "PYTHONHASHSEED": "0",
        "MPLBACKEND": "Agg",
        "GIT_CONFIG_NOSYSTEM": "1",  # git stops at a file that it may not read
        # A thread for each core would use up the limits on processes and memory.
        **dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    }


def _user_packages() -> list[str]:
    return [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
