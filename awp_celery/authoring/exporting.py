"""Writes out the folder that a workflow in a Python file compiles to."""

from pathlib import Path

from awp_celery.authoring.writing import write_new
from awp_celery.definition.files.archive import Member
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.one_file.reading import compile_file, python_file


def export(path: Path, output: Path | None, limits: Limits) -> Path:
    """Write the folder, by default under the workflow's name, and give its path. No file is replaced."""
    named = python_file(path)
    if named is None:
        raise InvalidInput(f"{path} is not a Python file. Give FILE.py, or FILE.py:name.")
    workflow = compile_file(*named).load(limits)
    folder = output or Path(workflow.name)
    write_new({name: Member(data) for name, data in workflow.bundle.files.items()}, folder)
    return folder
