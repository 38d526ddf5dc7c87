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

    # The caps, by resource.
    budget: dict[str, int]
    # Whether a parent gave them. A parent gives all of a child's caps, and a `retry` only those that it raises.
    from_parent: NotRequired[bool]
    # Whether they replace all the earlier caps.
    replaces: NotRequired[bool]
    # The resources on which a run further out has a cap.
    capped_above: NotRequired[list[str]]
    # Whether a dollar cap was declared, so that a model without a price is refused.
    needs_prices: NotRequired[bool]


class RunStarved(TypedDict):
    # Says which cap refused it.
    message: str
    # The cap is not spent, and only has no room for one very large call.
    oversized: NotRequired[bool]


class RunWarning(TypedDict):
    # The warning.
    message: str
    # The id of the step that it is about.
    step: NotRequired[str]
    # The quota that refused an agent a spawn or more nodes. Such a run cannot be `complete`.
    limit: NotRequired[str]


class SignalReceived(TypedDict):
    # The signal's name.
    name: str
    # What it carries.
    payload: Any
    # Who sent it: `token:<name>` over HTTP, and otherwise `user:<login>@<host>`. Format 1 did not write this.
    by: NotRequired[str | None]


class StateSet(TypedDict):
    """An entry of the state is given a value, or a step's result. With neither, it is removed."""

    # The entry's name.
    name: str
    # Its new value.
    value: NotRequired[Any]
    # The id of the step whose result is its new value.
    from_step: NotRequired[str]
    # The value is the step's `extra_state` of this name, and not its result.
    extra: NotRequired[bool]


class StepScheduled(TypedDict):
    """The data of `step.scheduled`, `step.skipped` and `step.concluded`."""

    # The spec of the step, which has its `id` and its `name`.
    spec: StoredStep
    # How a skipped or concluded step ended, with the fields of `step.settled`.
    outcome: NotRequired[StoredOutcome]


class OfStep(TypedDict):
    """What every event has that is written for a step. The store adds the field."""

    # The step's id.
    step: str


class StepStarted(OfStep):
    # Names the worker that took it.
    worker: str


class StepPaused(OfStep, total=False):
    """The data of `step.waiting`, `step.retrying`, `step.lost` and `step.woken`."""

    # Why it waits, or why its attempt failed.
    reason: str
    # The details of the reason, for a person.
    message: str
    # JSON text about what it waits for.
    details: str
    # How many milliseconds it is to wait.
    delay_ms: int
    # It waits for a person or a timer, which stops the run's clock.
    suspends: bool
    # Of a retry: whether it goes on from the calls that were recorded, and does not start afresh.
    resumes: bool
    # Of a retry: whether it still counts as the same attempt.
    same_attempt: bool


class StepReused(OfStep):
    # Names the run whose result was taken over.
    message: str


class ChildStarted(OfStep):
    # The child run's id.
    child: str
    # The ceilings that were reserved for it, by resource.
    share: dict[str, int]


class ChildEnded(OfStep):
    # The child run's id.
    child: str
    # The status with which it ended.
    status: str
    # What it used, by resource.
    used: dict[str, int]


class CallDetails(TypedDict, total=False):
    """What a step says of a model call or an execution, for its `model.called` event."""

    # How many milliseconds the call took.
    ms: int
    # The id of the call's record in the journal.
    trace: str
    # What went wrong, if it failed.
    error: str | None
    # The bill is not known, so the tokens are a bound.
    estimated: bool
    # The dollars are a bound: an executor's ceiling, or the input of a call that failed at once.
    cost_estimated: bool


class ModelCalled(OfStep, CallDetails):
    # The model's name.
    model: str
    # The input and output tokens that were charged.
    tokens: int
    # The cost in millionths of a dollar. It is absent if the model has no price.
    micro_usd: NotRequired[int]
    # The provider billed more than had been reserved for the call.
    over_reservation: NotRequired[bool]


class ToolNamed(OfStep):
    """The data of `tool.started` and `tool.registered`."""

    # The tool's name.
    tool: str


class ToolCallDetails(TypedDict):
    """What a step says of a tool call, for its `tool.called` event."""

    # The tool's name.
    tool: str
    # The id of the call's record in the journal.
    call: str
    # The start of the arguments as JSON text, without secrets.
    arguments: str
    # The result's status, as in HTTP: 200 is success.
    status: int
    # How many milliseconds the call took.
    ms: int
    # What went wrong, if it failed.
    error: NotRequired[str]
    # A note on the call, for a person.
    message: NotRequired[str]


class ToolCalled(OfStep, ToolCallDetails):
    # The files that the call changed, as in `files.changed`.
    files: NotRequired[FileChanges]


class StepPrinted(OfStep):
    # What printed it, such as a file of the workflow, a tool or an MCP server.
    source: str
    # What was printed.
    text: str


class Shortened(TypedDict):
    """What a step says in its `conversation.shortened` event."""

    # Says what was taken out.
    message: str
    # The files in which the step keeps what was taken out.
    paths: list[str]


class FilesChanged(OfStep):
    # The digest and the size of each file, by its path. A deleted file has null.
    files: FileChanges


class FilesPromoted(TypedDict):
    # The files that this changed, as in `files.changed`.
    files: FileChanges


class FilesReverted(TypedDict):
    # The steps whose changes are taken back.
    steps: list[str]


# The topics of the engine's own posts start with this, and no agent's may.
AUTOMATIC = "auto:"


class BoardPost(TypedDict):
    """The data of `board.posted`."""

    # The post's topic. Those of the engine's own posts start with `auto:`.
    topic: str
    # The agent that it is from.
    worker_id: str
    # What was posted.
    payload: Any
    # The id of the step that posted it. It is absent from what the engine posts for a delegate's result.
    step: NotRequired[str]


class SkillStored(TypedDict):
    # The skill's name.
    name: str
    # Its instructions.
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

    # Of a final result: the weighted score, from 0 to 1.
    final_score: float | None
    # Of a final result: what the score leads to, such as accepting it.
    action: str
    # The `name`, `kind`, `weight`, `score` and `detail` of each metric.
    metrics: list[MetricScore]
    # Of a final result: how often a low score has already led to another try.
    retries_used: int


class StepScore(TypedDict):
    """The score of one delegate's result."""

    # Of a delegate's result: the weighted score, from 0 to 1.
    score: float | None
    # The `name`, `kind`, `weight`, `score` and `detail` of each metric.
    metrics: list[MetricScore]


class FinalEval(EvaluationReport):
    """The data of `metric.eval`, for a final result."""

    # The manager's turn.
    iteration: int
    # Marks the score of a final result.
    hook: Literal["final_answer"]
    # The score from which a result is accepted. Format 1 lacks it.
    threshold: NotRequired[float]


class StepEval(StepScore):
    """The data of `metric.eval`, for a delegate's result."""

    # The manager's turn.
    iteration: int
    # Marks the score of a delegate's result.
    hook: Literal["worker_result"]
    # Of a delegate's result: the delegate's name.
    worker_id: str


class MetricCritique(TypedDict):
    """The data of `metric.critique`: how a delegate's result stands after its repairs. Format 1 has no such event."""

    # The manager's turn.
    iteration: int
    # The delegate's name.
    worker_id: str
    # The id of the delegate's step.
    work: str
    # The subtask of the plan that it worked on.
    subtask: NotRequired[str]
    # The critic's score, from 0 to 1.
    score: float
    # The paths that the delegate and its kept repairs changed.
    files: list[str]
    # The defects that the critic found.
    defects: object
