"""The manifest's `orchestration` section: the graph, how it is executed, and phases."""

import re
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from awp_celery.definition.models.context_budget import ContextBudget
from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.definition.models.section import (
    Amount,
    Choice,
    Count,
    FilePath,
    FilePaths,
    Names,
    PositiveCount,
    QueueName,
    Seconds,
    Section,
    Values,
    as_choice,
    as_names,
)

REDUCERS = ("concat", "dedupe_lines", "merge_json_arrays", "count")
_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86400}

NodeType = Literal["agent", "delegation_loop", "wait", "classify", "tournament", "reduce"]
# The keys that a node may have only if its type lists them.
KEYS_OF_NODE_TYPE = {
    "wait": ("signal", "duration", "until"),
    "classify": ("branches",),
    "tournament": ("entrants", "judge"),
    "reduce": ("reducer", "field"),
    "delegation_loop": ("config",),
}
RunCap = Literal["max_wall_time", "max_total_tokens", "max_tool_calls", "max_agent_runs", "max_cost_usd"]
InvariantKind = Literal[
    "file_exists", "file_size_range", "regex_present", "regex_absent", "exit_code", "python_predicate"
]
FailureAction = Annotated[Literal["continue", "skip", "skip_dependents", "retry", "stop", "abort"], Choice]
ErrorClasses = Annotated[
    tuple[Annotated[str, Choice], ...],
    BeforeValidator(as_names),
]


def _as_cap_name(value: object) -> object:
    """Read the name of a cap, which may be written without its `max_`."""
    name = as_choice(value)
    if not isinstance(name, str):
        return name
    return f"max_{name.removeprefix('max_')}"


def _as_seconds(value: object) -> object:
    """Read a number with a unit, such as `90s` or `3d`, as seconds."""
    if not isinstance(value, str):
        return value
    found = re.fullmatch(r"(\d+(?:\.\d+)?) *([smhd])", value.strip())
    if found is None:
        return value
    number, unit = found.groups()
    return float(number) * _SECONDS_IN[unit]


def _with_zone(when: datetime) -> datetime:
    """Take a time that has no zone to be in UTC."""
    return when if when.tzinfo else when.replace(tzinfo=UTC)


Duration = Annotated[Seconds, BeforeValidator(_as_seconds)]
Instant = Annotated[datetime, AfterValidator(_with_zone)]


class Timeouts(Section):
    per_agent: Seconds | None = None
    total: Seconds | None = None
    idle: Seconds | None = None


class ErrorHandling(Section):
    """How a failed node is retried and what follows, for the nodes that do not say so themselves."""

    default: FailureAction = "continue"
    max_retries: Count = 1
    retry_delay: Amount = 2.0
    fallback_agent: str | None = None
    on_final_failure: str | None = None


class Execution(Section):
    """How the graph is run: its order, parallelism, timeouts and retries."""

    mode: Annotated[Literal["parallel", "sequential", "conditional", "adaptive"], Choice] = "parallel"
    scheduler: Annotated[Literal["levels", "ready_queue"], Choice] = "levels"
    max_parallel_agents: PositiveCount | None = None
    timeout: Timeouts = Timeouts()
    error_handling: ErrorHandling = ErrorHandling()


class RunBudget(Section):
    """The caps on a whole run. Only those in `enabled_limits` act."""

    max_wall_time: Amount = 600
    max_total_tokens: Count = 10_000_000
    max_tool_calls: Count = 1_500
    max_agent_runs: Count = 50
    max_cost_usd: Amount = 5.0
    enabled_limits: tuple[Annotated[RunCap, BeforeValidator(_as_cap_name)], ...] = (
        "max_wall_time",
        "max_total_tokens",
        "max_tool_calls",
        "max_agent_runs",
        "max_cost_usd",
    )


class Dependency(Section):
    """An edge of the graph. Despite its name, `agent` is the id of the node that must end first."""

    agent: str
    # Without a condition, the edge only orders the two nodes.
    condition: Annotated[Literal["success", "failure", "always", "expression"], Choice] | None = None
    when: str | None = None


class RetryRules(Section):
    """The specification's form of a node's `retry`."""

    max_attempts: PositiveCount = 1
    backoff: Annotated[Literal["exponential", "linear", "none"], Choice] = "exponential"
    backoff_base: Amount = 2.0
    backoff_max: Amount = 60.0
    retryable_errors: ErrorClasses = ("timeout", "rate_limit", "server_error")
    non_retryable_errors: ErrorClasses = ("validation_error", "auth_error")


class NodeLoop(Section):
    """Runs a node in several passes. Despite its name, the loop goes on while `until_condition` is true."""

    enabled: bool = False
    max_iterations: PositiveCount = 5
    until_condition: str = ""
    mode: Annotated[Literal["standard", "interactive"], Choice] = "standard"
    poll_interval: Amount = 2.0
    prompt_field: str | None = None
    input_channel: str | None = None


class FanOut(Section):
    """Runs a node once for each item of a list in the state, and joins the results."""

    enabled: bool = False
    source_field: str = ""
    variable: str = "fan_out_item"
    max_parallel: PositiveCount = 4
    aggregation: Annotated[Literal["merge", "concat", "reduce", "first", "majority"], Choice] = "merge"
    target_field: str | None = None
    agent_template: str | None = None
    field: str | None = None
    reducer: str = "concat"


class Node(Section):
    """One entry of the graph. It has the keys of every type of node; `KEYS_OF_NODE_TYPE` says which takes which."""

    id: str
    agent: FilePath = ""
    description: str = ""
    enabled: bool = True
    depends_on: tuple[Dependency, ...] = ()
    when: str | None = None
    # A state entry with no fields listed is asked for whole.
    share_input: dict[str, Names] = Field(default_factory=dict)
    share_output: Names = ()
    on_failure: FailureAction = "continue"
    retry: Count = 0
    retry_rules: RetryRules | None = None
    timeout: Duration | None = None
    loop: NodeLoop = NodeLoop()
    fan_out: FanOut = FanOut()
    type: Annotated[NodeType, Choice] = "agent"
    config: DelegationLoop | None = None
    subworkflow: FilePath | None = None
    input_mapping: dict[str, str] = Field(default_factory=dict)
    output_mapping: dict[str, str] = Field(default_factory=dict)
    budget_fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    untrusted: bool = False
    signal: str | None = None
    duration: Duration | None = None
    until: Instant | None = None
    branches: dict[str, Names] = Field(default_factory=dict)
    entrants: FilePaths = ()
    judge: FilePath | None = None
    reducer: str = "concat"
    field: str | None = None
    queue: QueueName | None = None

    @property
    def is_agent_run(self) -> bool:
        """Whether the node counts against `max_agent_runs`. For a child run, that run's own agents count instead."""
        return self.type in ("agent", "classify", "tournament") and not self.subworkflow


class Invariant(Section):
    """Something that must hold once a phase has run. Its `kind` decides which of the other keys it needs."""

    kind: Annotated[InvariantKind, Choice] | None = None
    path: FilePath | None = None
    min_bytes: Count | None = None
    max_bytes: Count | None = None
    pattern: str | None = None
    expected: int | None = None
    module: str | None = None
    function: str | None = None


class Phase(Section):
    """A Python function that runs after the graph, with no model."""

    id: str
    type: Annotated[Literal["llm", "deterministic", "hybrid"], Choice] = "llm"
    description: str = ""
    callable: str = ""
    args: Values = Field(default_factory=dict)
    depends_on: Names = ()
    timeout_s: Annotated[float, Field(ge=1, le=3600)] = 300
    max_wall_time_s: Annotated[float, Field(ge=1, le=3600)] | None = None
    invariants: tuple[Invariant, ...] = ()

    @property
    def seconds(self) -> float:
        """How long the phase may run. `max_wall_time_s` wins over `timeout_s`."""
        return self.max_wall_time_s or self.timeout_s


class Subworkflow(Section):
    """A workflow folder inside this one, declared under a name that nodes can use."""

    name: str
    ref: FilePath = ""
    input_mapping: dict[str, str] = Field(default_factory=dict)
    output_mapping: dict[str, str] = Field(default_factory=dict)


class Degradation(Section):
    """Names the agent that stands in for one node once it has failed. `agent` is that node's id."""

    agent: str
    fallback: str = "skip"
    max_staleness: Amount | str | None = None


class Growth(Section):
    """The caps on the agents that agents add and spawn, over the whole run tree."""

    max_nodes: Count = 200
    max_spawns: Count = 200
    max_depth: Count = 4
    max_concurrent: PositiveCount | None = None
    budget_fraction: Annotated[float, Field(ge=0.01, le=1)] = 0.25


class Orchestration(Section):
    engine: Annotated[Literal["dag", "delegation_loop"], Choice] = "dag"
    graph: tuple[Node, ...] = ()
    phases: tuple[Phase, ...] = ()
    execution: Execution = Execution()
    run_budget: RunBudget | None = None
    growth: Growth = Growth()
    context_budget: ContextBudget = ContextBudget()
    delegation_loop: DelegationLoop = DelegationLoop()
    subworkflows: tuple[Subworkflow, ...] = ()
    degradation: tuple[Degradation, ...] = ()
