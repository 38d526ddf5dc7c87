"""Tells whoever starts an embedded run of the keys and addresses in a `.env` file, which the run will not use.

Such a file gives secrets to tools. It may not choose where a prompt goes, or whose account pays, since a workflow's
folder may be someone else's. But many programs do read it, so its owner has to be told.
"""

import os
import shlex
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from awp_celery.errors import InvalidInput
from awp_celery.llm.routing import routing_variables
from awp_celery.settings import Settings

_REDIS_URL = "AWP_REDIS_URL"


def unread_variables(settings: Settings, workflow_folder: str | None) -> list[str]:
    """A warning for each file that sets such a variable. It names the variables, and never their values."""
    watched = (*routing_variables(settings), _REDIS_URL)
    warnings = []
    for path in _env_files(settings, workflow_folder):
        if names := _not_in_effect(_variables_in(path, settings), os.environ, watched):
            warnings.append(
                f"{path} sets {', '.join(names)}, which this run does not take from there. "
                "Models and Redis are set by the environment alone. "
                f"To export the file, run `set -a; . {shlex.quote(str(path))}; set +a` first."
            )
    return warnings


def _not_in_effect(
    written: Mapping[str, str], environ: Mapping[str, str], watched: Collection[str]
) -> list[str]:
    return [name for name, value in written.items() if name in watched and environ.get(name) != value]


def _env_files(settings: Settings, workflow_folder: str | None) -> list[Path]:
    """The files in which a user may expect a key to be found, each once."""
    places = [Path(workflow_folder or ".", ".env"), Path(".env"), Path("~/.awp/.env"), settings.secrets_file]
    found = []
    for place in filter(None, places):
        with suppress(OSError, RuntimeError):  # A folder may be closed to us, and a user may have no home.
            path = place.expanduser().resolve()
            if path.is_file() and path.suffix not in (".yaml", ".yml") and path not in found:
                found.append(path)
    return found


def _variables_in(path: Path, settings: Settings) -> dict[str, str]:
    from awp_celery.tools.secrets import read_secrets  # Most runs have no such file.

    try:
        return read_secrets(path, settings.limits)
    except InvalidInput:  # A step that needs the file reports its fault.
        return {}
