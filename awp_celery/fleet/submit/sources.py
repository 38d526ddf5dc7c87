"""Finds the workflow that a caller names: a folder, a package, one that is written in Python, or one that is
deployed.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from awp_celery.definition.files.package import is_package, read_bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.limits import Limits
from awp_celery.one_file.reading import compile_file, python_file
from awp_celery.one_file.recipe import PythonWorkflow, refuse_while_reading
from awp_celery.settings import expand_home

Folder = str | os.PathLike[str]
# What a caller may give for a workflow.
Source = Folder | PythonWorkflow


@dataclass(frozen=True, slots=True)
class InMemory:
    """A workflow that was built in memory. `folder` is where its files of secrets may be read from."""

    folder: Path
    workflow: Workflow

    def __fspath__(self) -> str:
        return str(self.folder)


def find_workflow(link: Link, source: Source) -> Workflow:
    """The workflow that `source` names, whose files are in Redis when this returns.

    A bare name means a deployed workflow if there is one, and a folder only if there is not.
    """
    refuse_while_reading()
    bundles = link.store.bundles
    is_name = isinstance(source, str) and expand_home(source).name == source and not python_file(Path(source))
    digest = bundles.deployed(str(source)) if is_name else None
    if digest:
        return link.coordinator.workflow(digest)
    if is_name and not Path(str(source)).exists():
        deployed = ", ".join(bundles.deployed_names()) or "none"
        raise InvalidInput(
            f"{source} is neither a folder nor a deployed workflow (deployed: {deployed}). "
            "Give a folder, or register one with `awp-celery deploy`."
        )
    workflow = source.workflow if isinstance(source, InMemory) else read_workflow(link, source)
    bundles.put(workflow.bundle)
    return workflow


def read_workflow(link: Link, source: Source) -> Workflow:
    refuse_while_reading()
    limits = link.settings.limits
    if isinstance(source, PythonWorkflow):
        from awp_celery.one_file.compiling import compile_to_start

        return compile_to_start(source._recipe).load(limits)
    return workflow_at(expand_home(source), limits)


def workflow_at(path: Path, limits: Limits) -> Workflow:
    """The workflow in a folder, a package or a Python file. That file is imported, so the path must be trusted."""
    if named := python_file(path):
        return compile_file(*named).load(limits)
    return load_workflow(read_bundle(path, limits), limits)


def folder_of(link: Link, source: Source) -> str | None:
    """The folder in which an embedded worker finds the workflow's `.env` and `secrets.yaml`, if there is one."""
    if not link.embedded:
        return None
    if isinstance(source, PythonWorkflow):
        return str(Path(source._recipe.origin.call.file).parent)
    if named := python_file(expand_home(source)):
        return str(named[0].resolve().parent)
    path = expand_home(source).resolve()
    if not path.exists() or is_package(path):
        return None
    folder = path if path.is_dir() else path.parent
    return str(folder)
