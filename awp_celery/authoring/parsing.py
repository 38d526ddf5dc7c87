"""AWP's functions for reading a workflow's files.

What they return is public, so it is a few fields under AWP's own key paths, and not our models.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from awp_celery.authoring.checking import find_problems
from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES
from awp_celery.definition.files.bundle import MANIFEST_NAMES
from awp_celery.definition.files.package import is_package, read_bundle
from awp_celery.definition.loading.agents import read_agent_file
from awp_celery.definition.loading.load import read_alone, read_manifest
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.one_file.reading import compile_file, python_file
from awp_celery.settings import expand_home, load_settings


@dataclass(frozen=True)
class WorkflowInfo:
    name: str
    version: str
    description: str
    tags: tuple[str, ...]


@dataclass(frozen=True)
class NodeInfo:
    id: str
    agent: str
    enabled: bool
    depends_on: tuple[str, ...]


@dataclass(frozen=True)
class OrchestrationInfo:
    engine: str
    graph: tuple[NodeInfo, ...]


@dataclass(frozen=True)
class ManifestInfo:
    """What `parse_manifest` gives."""

    awp: str
    workflow: WorkflowInfo
    orchestration: OrchestrationInfo


@dataclass(frozen=True)
class IdentityInfo:
    id: str
    role: str
    description: str


@dataclass(frozen=True)
class ModelInfo:
    name: str


@dataclass(frozen=True)
class AgentInfo:
    """What `parse_agent` gives."""

    awp_agent: str
    identity: IdentityInfo
    model: ModelInfo


@dataclass(frozen=True)
class ValidationResult:
    """What `validate_workflow` gives: each problem as the line that `awp-celery validate` prints."""

    errors: list[str]
    warnings: list[str]

    @property
    def passed(self) -> bool:
        return not self.errors


def parse_manifest(path: str | os.PathLike[str]) -> ManifestInfo:
    """Read a `workflow.awp.yaml`, given it, its folder or a package. Raises InvalidInput with every error."""
    manifest = manifest_at(expand_home(path), load_settings().limits)
    about = manifest.workflow
    orchestration = manifest.orchestration
    graph = tuple(_node_info(node) for node in orchestration.graph)
    return ManifestInfo(
        manifest.awp,
        WorkflowInfo(about.name, about.version, about.description, about.tags),
        OrchestrationInfo(orchestration.engine, graph),
    )


def parse_agent(path: str | os.PathLike[str]) -> AgentInfo:
    """Read an `agent.awp.yaml`, given it or its folder. Raises InvalidInput with every error."""
    file = agent_file_at(expand_home(path), load_settings().limits)
    identity = IdentityInfo(file.identity.id, file.identity.role, file.identity.description)
    return AgentInfo(file.awp_agent, identity, ModelInfo(file.model.name))


def validate_workflow(path: str | os.PathLike[str]) -> ValidationResult:
    """What `awp-celery validate` reports. A path that cannot be read is one of the errors."""
    settings = load_settings()
    try:
        problems = find_problems(expand_home(path), settings)
    except InvalidInput as error:
        return ValidationResult([str(error)], [])
    return ValidationResult(
        errors=[str(problem) for problem in problems if problem.severity == "error"],
        warnings=[str(problem) for problem in problems if problem.severity == "warning"],
    )


def agent_file_at(path: Path, limits: Limits) -> AgentFile:
    """An agent's file, given it or its folder."""
    data, name = _read_file(path, AGENT_FILE_NAMES, limits)
    return read_alone(data, name, limits, read_agent_file)


def manifest_at(path: Path, limits: Limits) -> Manifest:
    """The manifest of a file, a folder or a package. It is read alone, so its agents need not be written yet."""
    if named := python_file(path):
        return compile_file(*named).load(limits).manifest
    if is_package(path):
        files = read_bundle(path, limits).files
        name = next(name for name in MANIFEST_NAMES if name in files)
        data = files[name]
    else:
        data, name = _read_file(path, MANIFEST_NAMES, limits)
    return read_alone(data, name, limits, lambda source: read_manifest(source, limits))


def _node_info(node: Node) -> NodeInfo:
    parents = tuple(edge.agent for edge in node.depends_on)
    return NodeInfo(node.id, node.agent, node.enabled, parents)


def _read_file(path: Path, names: tuple[str, ...], limits: Limits) -> tuple[bytes, str]:
    """The bytes and the name of the file at `path`, or, if that is a folder, of the first of `names` in it."""
    candidates = [path / name for name in names] + [path]
    try:
        file = next((each for each in candidates if each.is_file()), None)
        if file is None:
            raise InvalidInput(f"There is no {names[0]} at {path}. Give that file, or its folder.")
        limits.check("yaml_bytes", file.stat().st_size, f"The size of {file}")
        return file.read_bytes(), file.name
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}. Make it readable.") from None
