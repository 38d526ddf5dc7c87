"""What a worker says to the subprocess that runs a workflow's code, and what that subprocess says back.

Each is one line of JSON on a socket, and the two ends take turns:

    worker                          subprocess
    JobRequest        ------>
                      <------       ServiceCall       any number of times, one at a time
    CallAnswer        ------>
                      <------       JobReport         once, and then it exits

`steps/subprocesses.py` is the worker's end, and `usercode/parent.py` is the other. This file holds types only. The
subprocess imports it under `TYPE_CHECKING`, so it costs nothing at start-up. None of these shapes is stored.
"""

from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict, final

from awp_celery.json_object import Json

if TYPE_CHECKING:
    from awp_celery.gates.case import CaseFields
    from awp_celery.llm.types import ChatMessage
    from awp_celery.runlog.tool_specs import ToolDescription

# The jobs.


class _Job(TypedDict):
    # The folder that holds the workflow as it was submitted. The worker adds this as it sends the job.
    code: NotRequired[str]


class AgentJob(_Job):
    """Make an instance of the class in an agent.py, and give what its `run` returns."""

    job: Literal["agent"]
    # The agent.py, relative to `code`.
    path: str
    class_name: str
    agent_id: str
    task: str
    state: Json


class ToolJob(_Job):
    """Call a tool's function, and give a `ToolAnswer`."""

    job: Literal["tool"]
    # The id of the call, which is the same when it is made again after a crash.
    call: str
    name: str
    # A workflow's tool has a `path`, relative to `code`. An operator's has an importable `module`.
    path: NotRequired[str]
    module: NotRequired[str]
    function: str
    arguments: Json
    secrets: dict[str, str]
    # What it returns is cut to these bounds.
    max_bytes: int
    max_picture_bytes: int
    max_depth: int


@final
class ToolReturned(TypedDict):
    # What the function returned, as JSON.
    returned: Any
    # A clause for each way in which that differs from the value itself.
    changes: list[str]
    # In base64.
    pictures: list[str]


@final
class ArgumentsRefused(TypedDict):
    """The function was not called, because its arguments do not fit their types."""

    refused: str


ToolAnswer = ToolReturned | ArgumentsRefused


class DescribeJob(_Job):
    """Import a file of tools, and give a `FileDescription`."""

    job: Literal["describe"]
    path: str
    # The tools whose schemas are wanted, each with the name of its function.
    functions: dict[str, str]
    # The names of all the tools that the file's source shows.
    known: list[str]


class RegisteredTool(TypedDict):
    name: str
    description: str
    parameters: Json
    secrets: list[str]
    repeatable: bool
    read_only: bool


class FileDescription(TypedDict):
    # By the tool's name.
    schemas: dict[str, Json]
    # The tools that the source does not show. They are noted only if the file uses FastMCP.
    registered: list[RegisteredTool]
    uses_fastmcp: bool


class ReducerJob(_Job):
    """Call a reducer with the values to join, and give what it returns."""

    job: Literal["reducer"]
    # As `module:function`.
    name: str
    values: list[Any]


class ValidatorJob(_Job):
    """Call the validator of an agent's results, and give a `Verdict`."""

    job: Literal["validator"]
    # As `module:function`.
    name: str
    result: Json


class Verdict(TypedDict):
    # The result to keep.
    result: Json
    # Why it is refused, if it is.
    problem: str | None


class PhaseJob(_Job):
    """Call a phase's function, and give its result as an object."""

    job: Literal["phase"]
    # As `module:function`.
    name: str
    args: Json
    # The two files that take its standard output and its standard error.
    logs: list[str]


@final
class PatternJob(_Job):
    """Say whether a file has a match for an invariant's regular expression."""

    job: Literal["invariant"]
    path: str
    pattern: str


@final
class PredicateJob(_Job):
    """Say whether an invariant's predicate holds of a phase's result."""

    job: Literal["invariant"]
    # As `module:function`.
    name: str
    result: Json


class GateLimits(TypedDict):
    """What the process of each gate may use."""

    cpu_seconds: int
    memory_bytes: int


class GatesJob(_Job):
    """Run the completion gates on the run's files, and give their records."""

    job: Literal["gates"]
    case: "CaseFields"
    # The workflow's own checks by name, each as `module:Attribute`.
    extra: dict[str, str]
    parallel: bool
    limits: GateLimits


class ExecutionFields(TypedDict):
    """An `Execution`, as JSON carries it."""

    key: str
    agent: str
    system: str
    prompt: str
    schema: Json | None
    max_tokens: int
    max_cost_usd: float | None
    timeout_seconds: float
    options: Json
    secrets: dict[str, str]


class ExecutorJob(_Job):
    """Call an installed executor, and give an `ExecutorAnswer`."""

    job: Literal["executor"]
    # Its entry point in the group `awp_celery.executors`.
    name: str
    execution: ExecutionFields


class ExecutorUsage(TypedDict):
    tokens: int | None
    cost_usd: float | None


class ExecutorAnswer(TypedDict):
    """An `ExecutionResult` on its way to the worker."""

    output: Json | str
    usage: ExecutorUsage


JobRequest = (
    AgentJob
    | ToolJob
    | DescribeJob
    | ReducerJob
    | ValidatorJob
    | PhaseJob
    | PatternJob
    | PredicateJob
    | GatesJob
    | ExecutorJob
)

# The calls that a job makes while it runs, and their answers.


class Opening(TypedDict):
    """How an agent.py wants the built-in agent's conversation to begin. What is empty comes from the agent's file."""

    messages: list["ChatMessage"]
    tools: list["ToolDescription"] | None
    model: str
    # The model of the agent's `LLMClient`, which serves if neither `model` nor the agent's file names one.
    client_model: str
    max_tokens: int | None
    temperature: float | None


# What an agent's job may call, with the arguments of each and what it gives. `steps/agent/own_code.py` serves them.
# A gates job has one service, the smoke test, and the other jobs have none.
AgentService = Literal[
    "chat",  # (asked, model, max_tokens, temperature): one reply of a model
    "read_json",  # (text): the JSON object in a reply
    "system_prompt",  # (skills?, memory?): the built-in agent's system prompt, with any parts that the code gives
    "user_message",  # (task, state, context?): the built-in agent's user message, likewise
    "skills",  # (): that part of the system prompt
    "memory",  # (): that part of the system prompt
    "context",  # (state): that part of the user message
    "definition",  # (part): the agent's file, its output schema or the manifest
    "converse",  # (opening): the built-in agent's result for an `Opening`
    "tool",  # (tool, arguments): the envelope of a tool call
    "tools",  # (): the tool spec of each granted tool
]


class OnceAdmission(TypedDict, total=False):
    """What `once_begin`, which any job may call, says of a call of a function marked `once`. It has one of these."""

    # Call the function, and then `once_end` with this id.
    id: str
    key: str
    # It has been called before, and this is its `OnceEnding.pickled`.
    recorded: str | None
    # It may not be called: the message and the status of a `ToolRefused`.
    refused: tuple[str, int]
    # Ask again in a moment.
    later: bool


class OnceEnding(TypedDict):
    """How such a call ended."""

    # Its value or its error in base64, or None if that cannot be pickled.
    pickled: str | None
    # For people to read: the start of its value, or else its error.
    shown: Any
    error: str | None


@final
class ServiceCall(TypedDict):
    """The subprocess asks the worker for one of the job's services, and waits for the answer."""

    call: str
    args: Json
    # How many threads the subprocess has. With several, a replay may make its calls in another order.
    threads: int


@final
class CallValue(TypedDict):
    value: Any


@final
class CallError(TypedDict):
    """The call failed. The subprocess raises this in the workflow's code, as `CallFailed`."""

    # The number under which the worker keeps the whole failure, in case it comes back as `Uncaught`.
    error: int
    reason: str | None
    message: str | None


CallAnswer = CallValue | CallError

# The three ways in which a job ends.


@final
class Done(TypedDict):
    # The job's result.
    done: Any


@final
class Uncaught(TypedDict):
    """The workflow's code did not catch a `CallError`, so that failure becomes the step's own."""

    uncaught: int


@final
class Failed(TypedDict):
    """The code could not be loaded, or raised an exception of its own, or returned what is not JSON."""

    failed: Literal["load_error", "crashed", "invalid_output"]
    message: str


JobReport = Done | Uncaught | Failed
