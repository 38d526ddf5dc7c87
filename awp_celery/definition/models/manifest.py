"""The root of `workflow.awp.yaml`, and its `workflow` section."""

from typing import Any

from pydantic import Field

from awp_celery.definition.models.capabilities import CustomTools, DynamicTools, Sandbox
from awp_celery.definition.models.communication import Communication
from awp_celery.definition.models.memory import Memory
from awp_celery.definition.models.observability import Observability
from awp_celery.definition.models.orchestration import Orchestration
from awp_celery.definition.models.section import Amount, Names, Section, Values, Variables, Version
from awp_celery.definition.models.security import Security
from awp_celery.definition.models.state import State


class RuntimeNeeds(Section):
    """What the workflow says that it needs of a runtime."""

    python: str = ">=3.10"
    min_awp_version: Version | None = None
    required_providers: Names = ()
    required_capabilities: Names = ()


class ToolPackage(Section):
    package: str
    version: str = ""
    registry: str | None = None


class Reference(Section):
    """Another workflow or a skill that this workflow depends on."""

    name: str
    ref: str = ""
    version: str = ""
    alias: str | None = None


class Dependencies(Section):
    tools: tuple[ToolPackage, ...] = ()
    workflows: tuple[Reference, ...] = ()
    skills: tuple[Reference, ...] = ()
    python: Names = ()


class Variable(Section):
    name: str
    description: str = ""
    sensitive: bool = False


class Environment(Section):
    """The environment variables that the workflow's code needs, and the defaults of others."""

    required: tuple[Variable, ...] = ()
    defaults: Variables = Field(default_factory=dict)


class ModelSettings(Section):
    default_provider: str = "openrouter"
    temperature: Amount = 0.2
    models: Any = None


class WorkflowSettings(Section):
    llm: ModelSettings = ModelSettings()
    custom: Values = Field(default_factory=dict)


class Metadata(Section):
    """The `workflow` section: the workflow's name and what else it says about itself."""

    name: str
    version: Version = ""
    description: str = ""
    author: str | None = None
    license: str | None = None
    homepage: str | None = None
    repository: str | None = None
    tags: Names = ()
    autonomy: str | None = None
    runtime: RuntimeNeeds = RuntimeNeeds()
    dependencies: Dependencies = Dependencies()
    env: Environment = Environment()
    settings: WorkflowSettings = WorkflowSettings()


class Manifest(Section):
    """The whole of `workflow.awp.yaml`."""

    awp: Version
    workflow: Metadata
    orchestration: Orchestration = Orchestration()
    state: State = State()
    communication: Communication = Communication()
    memory: Memory = Memory()
    security: Security = Security()
    observability: Observability = Observability()
    custom_tools: CustomTools = CustomTools()
    dynamic_tools: DynamicTools = DynamicTools()
    sandbox: Sandbox = Sandbox()
    env: Any = None
    settings: Any = None
