"""The root of `agent.awp.yaml`, and the sections that only an agent has."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from awp_celery.definition.models.capabilities import Capabilities
from awp_celery.definition.models.executor import Executor
from awp_celery.definition.models.memory import Memory
from awp_celery.definition.models.section import (
    Amount,
    Choice,
    Count,
    FilePath,
    Fraction,
    Names,
    PositiveCount,
    QueueName,
    Section,
    Texts,
    Values,
    Version,
    as_choice,
)

# Python's names for the types of a contract's field, each with JSON Schema's name.
PYTHON_TYPES = {
    "str": "string",
    "int": "integer",
    "float": "number",
    "bool": "boolean",
    "list": "array",
    "dict": "object",
}


def as_json_type(value: object) -> object:
    """Read the name of a type, in Python's words or JSON Schema's, as JSON Schema's."""
    name = as_choice(value)
    return PYTHON_TYPES.get(name, name) if isinstance(name, str) else name


FieldType = Annotated[
    Literal["string", "number", "integer", "boolean", "array", "object", "null", "any"],
    BeforeValidator(as_json_type),
]


class Identity(Section):
    id: str
    role: str = ""
    description: str = ""
    version: Version = "1.0.0"
    tags: Names = ()


class AgentRuntime(Section):
    class_name: str = "Agent"
    role: Annotated[Literal["driver", "worker", "analyst"], Choice] | None = None
    strategy_folder: FilePath = "workflow"
    queue: QueueName | None = None


class ModelParameters(Section):
    temperature: Amount | None = None
    max_tokens: PositiveCount | None = None
    top_p: Fraction | None = None


class Reasoning(Section):
    enabled: bool = True
    force: bool = True
    effort: Annotated[Literal["minimal", "low", "medium", "high"], Choice] = "medium"


class Model(Section):
    name: str = ""  # if empty, the run's default model
    provider: str | None = None
    fallback: Names = ()
    parameters: ModelParameters = ModelParameters()
    reasoning: Reasoning = Reasoning()


class Prompt(Section):
    system: str = ""
    additional: Texts = ()
    user_template: str | None = None
    variables: Values = Field(default_factory=dict)
    injection_order: Names = (
        "system_prompt",
        "skills",
        "memory",
        "previous_agents",
        "user_prompt",
        "context",
    )


class ContractField(Section):
    """One field of an agent's result, as `output.contract` describes it."""

    type: FieldType = "any"
    description: str = ""
    required: bool = False
    shareable: bool = True
    sensitive: bool = False
    items: Any = None
    properties: Values | None = None
    enum: tuple[Any, ...] | None = None
    minimum: float | None = None
    maximum: float | None = None
    max_length: Count | None = None
    default: Any = None
    examples: Any = None


class OutputValidation(Section):
    """How strictly a result is held to its schema, and what happens to one that breaks it."""

    mode: Annotated[Literal["strict", "lenient", "none"], Choice] = "strict"
    on_invalid: Annotated[Literal["retry", "skip", "abort", "use_partial"], Choice] = "retry"
    max_retries: Count = 2
    retry_prompt: str | None = None


class Output(Section):
    format: Annotated[Literal["json", "text", "markdown"], Choice] = "json"
    schema_path: FilePath | None = None
    schema_description: FilePath | None = None
    # `contract` has three forms: a map of fields, a JSON Schema, or the path of one.
    contract: dict[str, ContractField] = Field(default_factory=dict)
    contract_schema: Values | None = None
    contract_path: FilePath | None = None
    validation: OutputValidation = OutputValidation()
    # These two are ours.
    needs_confidence: bool = True
    validator: str | None = None  # as `module:function`


class Vision(Section):
    enabled: bool = False
    model: str | None = None
    max_images: Count = 10
    max_size_mb: Amount = 20
    supported_formats: Names = ()


class Preprocessor(Section):
    enabled: bool = False
    pipeline: str = "default"
    steps: tuple[Any, ...] = ()


class AgentFile(Section):
    """The whole of `agent.awp.yaml`."""

    awp_agent: Version
    identity: Identity
    runtime: AgentRuntime = AgentRuntime()
    executor: Executor = Executor()
    model: Model = Model()
    prompt: Prompt = Prompt()
    output: Output = Output()
    vision: Vision = Vision()
    preprocessor: Preprocessor = Preprocessor()
    capabilities: Capabilities = Capabilities()
    memory: Memory = Memory()
