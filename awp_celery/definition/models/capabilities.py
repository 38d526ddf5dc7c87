"""What agents may use: tools, skills, sandboxes, code mode, and custom and generated tools."""

from typing import Annotated, Any, Literal

from pydantic import Field

from awp_celery.definition.models.section import (
    Choice,
    Count,
    FilePath,
    FilePaths,
    Names,
    PositiveCount,
    Seconds,
    Section,
    Values,
)

SandboxType = Annotated[Literal["subprocess", "venv", "docker", "wasm", "isolate", "none"], Choice]


class CallRate(Section):
    """The long form of a tool's rate, which may also be written as a bare number."""

    max_calls_per_minute: Count | None = None
    # These two are the specification's.
    max_per_minute: Count | None = None
    max_per_hour: Count | None = None


def calls_per_minute(rate: int | CallRate | None) -> int | None:
    """The calls a minute that a rate allows. If it has both spellings, the lower one holds."""
    if not isinstance(rate, CallRate):
        return rate
    written = [most for most in (rate.max_calls_per_minute, rate.max_per_minute) if most]
    return min(written, default=None)


def calls_per_hour(rate: int | CallRate | None) -> int | None:
    return rate.max_per_hour if isinstance(rate, CallRate) else None


class ToolOverride(Section):
    """The timeout, cap and throttle of one tool, for one agent."""

    timeout: Seconds | None = None
    max_calls: Count | None = None
    rate_limit: Count | CallRate | None = None


class Tools(Section):
    enabled: bool = False
    allowed: Names = ()  # if empty, the usual tools
    denied: Names = ()
    max_calls: Count = 0
    max_parallel: PositiveCount = 16
    timeout_per_call: Seconds = 30
    overrides: dict[str, ToolOverride] = Field(default_factory=dict)
    tool_choice: str | None = None
    parallel_calls: bool | None = None
    namespaces: Any = None


class Package(Section):
    """A package of skills from outside the workflow."""

    name: str
    version: str = ""


class SkillSelection(Section):
    """Which skills join an agent's system prompt."""

    agent_skills: FilePaths = ()
    project_skills: bool = True
    foundation: bool = True
    external: tuple[Package, ...] = ()
    load_order: Names = ()


class DataSource(Section):
    name: str
    type: str = ""
    description: str = ""
    config: Values = Field(default_factory=dict)


class SandboxNetwork(Section):
    enabled: bool = False
    allowed_hosts: Names = ()


class SandboxFilesystem(Section):
    read: FilePaths = ()
    write: FilePaths = ()
    deny: FilePaths = ()


class SandboxCommands(Section):
    allowed: Names = ()
    denied: Names = ()


class Sandbox(Section):
    """Where code that a model wrote is run, and what it may use there."""

    enabled: bool = False
    type: SandboxType = "subprocess"
    runtime: str = "python"
    timeout: Seconds = 120
    max_output_bytes: PositiveCount = 1_048_576
    max_memory_mb: PositiveCount = 256
    max_cpu_seconds: PositiveCount = 30
    packages: Names = ()
    pip_install: bool = True
    image: str = "awp-sandbox-python"
    network_access: bool = False
    allowed_modules: Names = ()
    network: SandboxNetwork = SandboxNetwork()
    filesystem: SandboxFilesystem = SandboxFilesystem()
    commands: SandboxCommands = SandboxCommands()


class SdkSurface(Section):
    """Which of an agent's tools its code may call in code mode."""

    mode: Annotated[Literal["auto", "explicit"], Choice] = "auto"
    include: Names = ()
    exclude: Names = ()


class CodeExecution(Section):
    timeout: Seconds = 30
    max_retries: Count = 1
    capture_console: bool = True


class CodeState(Section):
    enabled: bool = False
    backend: str | None = None


class CodeMode(Section):
    """Lets an agent write code that calls its tools, and with `tool_creation`, make new tools."""

    enabled: bool = False
    language: Annotated[Literal["python", "typescript", "javascript"], Choice] = "python"
    sdk_surface: SdkSurface = SdkSurface()
    tool_creation: bool = False
    tool_creation_namespace: str = "dynamic"
    max_tools: Count = 10
    execution: CodeExecution = CodeExecution()
    state: CodeState = CodeState()


class ToolDeclaration(Section):
    """One of the workflow's own tools. `fqn` is its full name, such as `billing.refund`."""

    fqn: str
    description: str = ""
    file: FilePath = ""
    parameters: Any = None
    returns: Any = None
    meta: Values = Field(default_factory=dict)


class CustomTools(Section):
    """The workflow's own Python tools: where they are found, and which are declared."""

    source_dir: FilePath = "mcp/"
    auto_discovery: bool = True
    auto_inject: bool = True
    declarations: tuple[ToolDeclaration, ...] = ()
    reserved_namespaces: Names = ()


class ToolNamespace(Section):
    """A namespace in which agents may create tools, and what those tools may use."""

    name: str
    capabilities: tuple[Annotated[Literal["compute", "network", "filesystem"], Choice], ...] = ("compute",)
    network_allowlist: Names = ()


class DynamicTools(Section):
    """The rules for tools that agents write during a run."""

    enabled: bool = False
    persist: bool = False
    max_total: Count = 50
    code_review: bool = False
    allowed_namespaces: tuple[ToolNamespace, ...] = (ToolNamespace(name="dynamic"),)
    cache: bool = True
    dry_run: bool = True
    dry_run_timeout_seconds: Seconds = 5
    timeout_seconds: Seconds = 10
    repair_attempts: Count = 2


class Capabilities(Section):
    tools: Tools = Tools()
    skills: SkillSelection = SkillSelection()
    data_sources: tuple[DataSource, ...] = ()
    sandbox: Sandbox = Sandbox()
    codemode: CodeMode = CodeMode()
    custom_tools: CustomTools = CustomTools()
