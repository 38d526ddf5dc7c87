"""Starts a new workflow from one of the folders under `starters/`."""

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
_MAX_NAME_CHARS = 64


def start_workflow(folder: Path, engine: str) -> list[Path]:
    """Write the starter for this engine into the folder, with the editor's schemas. Gives the files' paths."""
    if any(os.path.lexists(folder / name) for name in MANIFEST_NAMES):
        raise InvalidInput(f"{folder} holds a workflow already. Give a new folder.")
    texts = _starter_texts(_STARTERS / engine, _name_for(folder))
    for kind in ("workflow", "agent"):
        texts[f"{kind}.schema.json"] = json.dumps(schema_for(kind), indent=2) + "\n"
    write_new({path: Member(text.encode()) for path, text in texts.items()}, folder)
    return [folder / path for path in texts]


def start_python_workflow(path: Path) -> Path:
    """Write the Python starter as this file, or as workflow.py in this folder. Gives the file's path."""
    is_file = path.suffix == ".py"
    file = path if is_file else path / "workflow.py"
    name = _name_for(path.with_suffix("") if is_file else path)
    text = (_STARTERS / "workflow.py.txt").read_text("utf-8").replace("{{NAME}}", name)
    write_new({file.name: Member(text.encode())}, file.parent)
    return file


def _starter_texts(starter: Path, workflow_name: str) -> dict[str, str]:
    """Each of a starter's files by its relative path, with the workflow's name filled in."""
    texts = {}
    for path in sorted(starter.rglob("*")):
        if path.is_file():
            relative = path.relative_to(starter).as_posix()
            texts[relative] = path.read_text("utf-8").replace("{{NAME}}", workflow_name)
    return texts


def _name_for(folder: Path) -> str:
    """The folder's name, as near as AWP's pattern for a workflow's name allows."""
    given = Path(os.path.realpath(folder)).name
    plain = unicodedata.normalize("NFKD", given).encode("ascii", "ignore").decode().lower()
    hyphenated = re.sub(r"[^a-z0-9_]+", "-", plain)
    from_first_letter = hyphenated.lstrip("0123456789_-")
    name = from_first_letter[:_MAX_NAME_CHARS].rstrip("_-")
    return name or "my-workflow"
