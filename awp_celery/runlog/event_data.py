"""The data of each kind of event. These shapes are stored, and the Lua scripts write many of them.

Three kinds of event hold a record of `events` instead, less its fields that are at their defaults: `run.created` holds
a `RunSpec`, and `run.stopping` and `run.ended` hold an `Ending`. `step.settled` holds an `Outcome` beside its `step`.

An event that the engine decided also has a `key`, by which the engine knows that the log already holds it.
"""

from typing import Any, Literal, NotRequired, TypedDict

from awp_celery.runlog.events import StoredOutcome, StoredStep
from awp_celery.runlog.files import StoredRef

# By path: the digest and the size of a file's content, or None for a file that was deleted.
FileChanges = dict[str, StoredRef | None]


class RunCaps(TypedDict):
    """The data of `run.funded` and `run.reopened`."""

    budget: dict[str, int]
    # A parent gives all of a child's caps, which replace the earlier ones. A `retry` gives only those that it raises.
    from_parent: NotRequired[bool]
    replaces: NotRequired[bool]
    capped_above: NotRequired[list[str]]
    needs_prices: NotRequired[bool]


class RunStarved(TypedDict):
    message: str
    # The cap is not spent, and only has no room for one very large call.
    oversized: NotRequired[bool]


class RunWarning(TypedDict):
    message: str
    step: NotRequired[str]
    # The quota that refused an agent a spawn or more nodes. Such a run cannot be `complete`.
    limit: NotRequired[str]


class SignalReceived(TypedDict):
    name: str
    payload: Any
    # Who sent it: `token:<name>` over HTTP, and otherwise `user:<login>@<host>`. Format 1 did not write this.
    by: NotRequired[str | None]


class StateSet(TypedDict):
    """An entry of the state is given a value, or a step's result. With neither, it is removed."""

    name: str
    value: NotRequired[Any]
    from_step: NotRequired[str]
    # The value is the step's `extra_state` of this name, and not its result.
    extra: NotRequired[bool]


class StepScheduled(TypedDict):
    """The data of `step.scheduled`, `step.skipped` and `step.concluded`."""

    spec: StoredStep
    # Only the two kinds that need no task have this.
    outcome: NotRequired[StoredOutcome]


class OfStep(TypedDict):
    """What every event has that is written for a step. The store adds the field."""

    step: str


class StepStarted(OfStep):
    worker: str


class StepPaused(OfStep, total=False):
    """The data of `step.waiting`, `step.retrying`, `step.lost` and `step.woken`."""

    reason: str
    message: str
    # JSON text about what it waits for.
    details: str
    delay_ms: int
    # It waits for a person or a timer, which stops the run's clock.
    suspends: bool
    # Of a retry: whether it goes on from the journal, and whether it still counts as the same attempt.
    resumes: bool
    same_attempt: bool


class StepReused(OfStep):
    # Names the run whose result was taken over.
    message: str


class ChildStarted(OfStep):
    child: str
    # The ceilings that were reserved for it, by resource.
    share: dict[str, int]


class ChildEnded(OfStep):
    child: str
    status: str
    used: dict[str, int]


class CallDetails(TypedDict, total=False):
    """What a step says of a model call or an execution, for its `model.called` event."""

    ms: int
    # The id of the call's record in the journal.
    trace: str
    error: str | None
    # The bill is not known, so the tokens are a bound.
    estimated: bool
    # The dollars are a bound: an executor's ceiling, or the input of a call that failed at once.
    cost_estimated: bool


class ModelCalled(OfStep, CallDetails):
    model: str
    tokens: int
    # This is absent if the model has no price.
    micro_usd: NotRequired[int]
    over_reservation: NotRequired[bool]


class ToolNamed(OfStep):
    """The data of `tool.started` and `tool.registered`."""

    tool: str


class ToolCallDetails(TypedDict):
    """What a step says of a tool call, for its `tool.called` event."""

    tool: str
    # The id of the call's record in the journal.
    call: str
    # The start of the arguments as JSON text, without secrets.
    arguments: str
    status: int
    ms: int
    error: NotRequired[str]
    message: NotRequired[str]


class ToolCalled(OfStep, ToolCallDetails):
    files: NotRequired[FileChanges]


class StepPrinted(OfStep):
    # What printed it, such as a file of the workflow, a tool or an MCP server.
    source: str
    text: str


class Shortened(TypedDict):
    """What a step says in its `conversation.shortened` event."""

    message: str
    # The files in which the step keeps what was taken out.
    paths: list[str]


class FilesChanged(OfStep):
    files: FileChanges


class FilesPromoted(TypedDict):
    files: FileChanges


class FilesReverted(TypedDict):
    # The steps whose changes are taken back.
    steps: list[str]


# The topics of the engine's own posts start with this, and no agent's may.
AUTOMATIC = "auto:"


class BoardPost(TypedDict):
    """The data of `board.posted`."""

    topic: str
    worker_id: str
    payload: Any
    # This is absent from what the engine posts for a delegate's result.
    step: NotRequired[str]


class SkillStored(TypedDict):
    name: str
    text: str


class MetricScore(TypedDict):
    name: str
    kind: str
    weight: float
    # This is None if the judge gave no score. `error` then has its step's reason.
    score: float | None
    detail: str
    error: NotRequired[str | None]


class EvaluationReport(TypedDict):
    """The score of a run's final result. The state has it as `_evaluation`, in AWP's shape."""

    final_score: float | None
    action: str
    metrics: list[MetricScore]
    retries_used: int


class StepScore(TypedDict):
    """The score of one delegate's result."""

    score: float | None
    metrics: list[MetricScore]


class FinalEval(EvaluationReport):
    """The data of `metric.eval`, for a final result."""

    iteration: int
    hook: Literal["final_answer"]
    # The score from which a result is accepted. Format 1 lacks it.
    threshold: NotRequired[float]


class StepEval(StepScore):
    """The data of `metric.eval`, for a delegate's result."""

    iteration: int
    hook: Literal["worker_result"]
    worker_id: str


class MetricCritique(TypedDict):
    """The data of `metric.critique`: how a delegate's result stands after its repairs. Format 1 has no such event."""

    iteration: int
    worker_id: str
    # The id of the delegate's step.
    work: str
    subtask: NotRequired[str]
    score: float
    # The paths that the delegate and its kept repairs changed.
    files: list[str]
    # For `read_defects`.
    defects: object
