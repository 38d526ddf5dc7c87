"""A new workflow, from one of the folders under `starters/`."""

import json
import os
import re
import unicodedata
from pathlib import Path

from awp_celery.authoring.writing import write_new
from awp_celery.definition.editor.schemas import schema_for
from awp_celery.definition.files.archive import Member
from awp_celery.definition.files.bundle import MANIFEST_NAMES
from awp_celery.errors import InvalidInput

_STARTERS = Path(__file__).with_name("starters")


def start_workflow(folder: Path, engine: str) -> list[Path]:
    """Gives the files written."""
    if any(os.path.lexists(folder / name) for name in MANIFEST_NAMES):
        raise InvalidInput(f"{folder} holds a workflow already. Give a new folder.")
    starter, name = _STARTERS / engine, _name_for(folder)
    texts = {
        path.relative_to(starter).as_posix(): path.read_text("utf-8").replace("{{NAME}}", name)
        for path in sorted(starter.rglob("*"))
        if path.is_file()
    }
    for kind in ("workflow", "agent"):
        texts[f"{kind}.schema.json"] = json.dumps(schema_for(kind), indent=2) + "\n"
    write_new({path: Member(text.encode()) for path, text in texts.items()}, folder)
    return [folder / path for path in texts]


def _name_for(folder: Path) -> str:
    """The folder's name, as near as AWP's pattern for a workflow's name allows."""
    given = Path(os.path.realpath(folder)).name
    plain = unicodedata.normalize("NFKD", given).encode("ascii", "ignore").decode().lower()
    name = re.sub(r"[^a-z0-9_]+", "-", plain).lstrip("0123456789_-")[:64].rstrip("_-")
    return name or "my-workflow"
