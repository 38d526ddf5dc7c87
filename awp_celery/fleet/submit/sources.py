"""Finds the workflow that a caller names: a folder, a package, or one that is deployed."""

import os
from dataclasses import dataclass
from pathlib import Path

from awp_celery.definition.files.package import is_package, read_bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.settings import expand_home

Folder = str | os.PathLike[str]


@dataclass(frozen=True, slots=True)
class InMemory:
    """A workflow that was built in memory. `folder` is where its files of secrets may be read from."""

    folder: Path
    workflow: Workflow

    def __fspath__(self) -> str:
        return str(self.folder)


def find_workflow(link: Link, source: Folder) -> Workflow:
    """The workflow that `source` names, whose files are in Redis when this returns.

    A bare name means a deployed workflow if there is one, and a folder only if there is not.
    """
    bundles = link.store.bundles
    path = expand_home(source)
    is_name = isinstance(source, str) and path.name == source
    digest = bundles.deployed(str(source)) if is_name else None
    if digest:
        return link.coordinator.workflow(digest)
    if is_name and not path.exists():
        deployed = ", ".join(bundles.deployed_names()) or "none"
        raise InvalidInput(
            f"{source} is neither a folder nor a deployed workflow (deployed: {deployed}). "
            "Give a folder, or register one with `awp-celery deploy`."
        )
    workflow = source.workflow if isinstance(source, InMemory) else read_workflow(link, path)
    bundles.put(workflow.bundle)
    return workflow


def read_workflow(link: Link, folder: Folder) -> Workflow:
    limits = link.settings.limits
    return load_workflow(read_bundle(expand_home(folder), limits), limits)


def folder_of(link: Link, source: Folder) -> str | None:
    """The folder in which an embedded worker finds the workflow's `.env` and `secrets.yaml`, if there is one."""
    if not link.embedded:
        return None
    path = expand_home(source).resolve()
    if not path.exists() or is_package(path):
        return None
    folder = path if path.is_dir() else path.parent
    return str(folder)
