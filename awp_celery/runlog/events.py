"""What a run's log holds. These shapes are stored, so a change to one needs a new FORMAT."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from enum import StrEnum
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict, TypeVar, cast, overload

from awp_celery.json_object import Json
from awp_celery.read_only import read_only

if TYPE_CHECKING:  # Nearly every command loads this module, and should not wait for these.
    from awp_celery.definition.loading.parts import Part
    from awp_celery.runlog.added_nodes import Batch
    from awp_celery.runlog.artifacts import Pinned
    from awp_celery.runlog.files import StoredRef
    from awp_celery.runlog.improvement import Terms, TrialTerms
    from awp_celery.runlog.loop_outputs import Evidence
    from awp_celery.runlog.outlines import Apart

FORMAT = 2

Shape = TypeVar("Shape")

PRIORITIES = ("high", "normal", "low")

StepEnd = Literal["complete", "failed", "cancelled", "skipped"]
# In a result that a quarantined agent gave, or that was made from one.
UNTRUSTED = "_untrusted"
RunEnd = Literal["complete", "partial", "failed", "cancelled"]


class Kind(StrEnum):
    # Written by a client.
    RUN_CREATED = "run.created"
    """The run was submitted. This is always the first event."""
    RUN_REOPENED = "run.reopened"
    """A retry reopened the run after it had ended."""
    SIGNAL_RECEIVED = "signal.received"
    """A signal, or the answer to a request for approval, was sent to the run."""
    RUN_FUNDED = "run.funded"
    """A child run was given its caps, as far as its parent could grant them."""
    RUN_STARVED = "run.starved"
    """A cap of a run above has refused this child run, which draws on it."""
    # Decided by the engine. A client's cancel is also a `run.stopping`.
    RUN_STOPPING = "run.stopping"
    """The run is to end, as after a cancel, and its open steps are being stopped."""
    RUN_ENDED = "run.ended"
    """The run has ended. Only a retry takes it further."""
    RUN_WARNING = "run.warning"
    """Something went wrong or looked doubtful, and the run goes on."""
    STATE_SET = "state.set"
    """An entry of the state was given a value or a step's result. With neither, it was removed."""
    STEP_SCHEDULED = "step.scheduled"
    """A step is ready, and is queued for a worker."""
    STEP_SKIPPED = "step.skipped"
    """A step will not run. Its outcome says why."""
    STEP_CONCLUDED = "step.concluded"
    """A node's result was put together from several steps, such as the items of a fan-out."""
    DIGEST_MADE = "digest.made"
    """A short summary of a delegation loop's progress was made for its manager."""
    SKILL_STORED = "skill.stored"
    """A skill, which is a text of instructions, was stored for the agents that a manager starts later."""
    METRIC_GATE = "metric.gate"
    """A gate gave its verdict on a manager's answer. The event is also written for an evaluation, a refused turn, a
    repair that changed nothing, and a briefing that was cut.
    """
    METRIC_EVAL = "metric.eval"
    """A final result, or the result of an agent that a manager started, was scored."""
    METRIC_CRITIQUE = "metric.critique"
    """A critic's score stands for the result of an agent that a manager started, after any repairs."""
    FILES_PROMOTED = "files.promoted"
    """A delegation loop's deliverables, or the best files of a `refine` so far, became the run's final files."""
    FILES_REVERTED = "files.reverted"
    """Changes to files were taken back, as after a repair that made a result worse."""
    # Written under a step's lease, or by whoever takes that lease away.
    STEP_STARTED = "step.started"
    """A worker took the step. This comes again after each wait, retry or loss."""
    STEP_WAITING = "step.waiting"
    """The step gave up its place on a worker, to wait for something."""
    STEP_RETRYING = "step.retrying"
    """An attempt failed, and the step will be tried again."""
    STEP_LOST = "step.lost"
    """The step's worker stopped answering, so the step will start again elsewhere."""
    STEP_SETTLED = "step.settled"
    """The step has ended, well or badly."""
    STEP_REUSED = "step.reused"
    """In a fork, the step took over its result from the first run, and made no call."""
    STEP_PRINTED = "step.printed"
    """The step's code, or one of its tools, printed something."""
    STEP_WOKEN = "step.woken"
    """What the step waited for has come, and it is queued again."""
    NODES_ADDED = "nodes.added"
    """An agent added nodes to the running graph."""
    CHILD_STARTED = "child.started"
    """The step started a child run, such as a subworkflow."""
    CHILD_ENDED = "child.ended"
    """A child run of the step has ended."""
    MODEL_CALLED = "model.called"
    """A model call, or an executor's work, has ended and was charged."""
    CONVERSATION_SHORTENED = "conversation.shortened"
    """Parts of an agent's conversation were taken out, so that it fits the model's context."""
    TOOL_STARTED = "tool.started"
    """A tool is about to be called. With no `tool.called` after it, the call may or may not have acted."""
    TOOL_CALLED = "tool.called"
    """A tool call has ended."""
    FILES_CHANGED = "files.changed"
    """The step made, changed or deleted files of the run."""
    TOOL_REGISTERED = "tool.registered"
    """An agent has made a new tool."""
    # Written by a step, or decided by the engine for a delegate's result.
    BOARD_POSTED = "board.posted"
    """Something was posted on the board that the agents of a delegation loop share."""


@read_only
class Event:
    seq: int
    # Redis's clock in microseconds. With `seq` it tells an event from one that took its place in a failover.
    stamp: int
    kind: str
    data: Json
    # The format of the release that wrote it.
    format: int = FORMAT
    # The bytes of JSON that `data` was read from.
    size: int = field(default=0, compare=False)
    # Set if `data` is only an outline: see `outlines`.
    apart: "Apart | None" = None

    @property
    def at_ms(self) -> int:
        return self.stamp // 1000

    def read(self, shape: type[Shape]) -> Shape:
        """The data as one of the shapes in `event_data`. The caller has checked the event's kind."""
        return cast(Shape, self.data)


@read_only
class Draft:
    """An event that is not in the log yet."""

    kind: Kind
    data: Mapping[str, Any]


@read_only
class Decision:
    """What the engine wants appended to the log."""

    drafts: list[Draft]
    # When the run must be looked at again even if nothing happens.
    wake_at_ms: int | None = None
    # Set while the run is suspended.
    waits_for: str | None = None
    # Whether the drafts are only the first of those that the engine has.
    has_more: bool = False


class AuditTerms(TypedDict):
    """What a run's audit trail includes."""

    # Patterns for the types of entry. An empty list asks for all.
    events: list[str]
    # Whether an entry shows what a step or a tool was given, and what it gave.
    inputs: bool
    outputs: bool


def _whole_workflow() -> "Part":
    return {}


@read_only
class RunSpec:
    """What was submitted."""

    # The workflow's name.
    workflow: str
    # The digest under which the workflow's files are stored.
    bundle: str
    # What the workflow is to do.
    task: str
    # The Celery queue that its steps go to.
    queue: str
    # The values that its state starts with.
    state: Json = field(default_factory=dict)
    # Caps by resource: tokens, micro_usd, tool_calls, workers, loops, wall_ms. Absent means no cap.
    budget: dict[str, int] = field(default_factory=dict)
    # Those of them that the submitter gave, which a fork keeps whatever its files say.
    given_caps: dict[str, int] = field(default_factory=dict)
    # The resources on which a run further out has a cap.
    capped_above: list[str] = field(default_factory=list)
    # The submitter's choice by role: default, manager, worker.
    models: dict[str, str] = field(default_factory=dict)
    # The suite whose prompts it uses. Child runs inherit this.
    prompts_suite: str | None = None
    # The versions of those prompts, as they were when it began.
    prompts: "Pinned" = field(default_factory=dict)
    # The files that it starts with, by path.
    inputs: Mapping[str, "StoredRef"] = field(default_factory=dict)
    # Where an embedded run's workflow lies, for its secrets. A fleet is not told.
    folder: str | None = None
    # Of a child run: the id of the run that started it.
    parent: str | None = None
    # Of a child run: which part of the workflow's files it runs.
    part: "Part" = field(default_factory=_whole_workflow)
    # Of a child run: how many submanagers deep it is.
    depth: int = 0
    # Evaluate the result even if the workflow does not ask for that.
    evaluate: bool = False
    # Tools that need approval because a workflow further out says so.
    approval_tools: list[str] = field(default_factory=list)
    # Every step of the run may only read.
    quarantined: bool = False
    # The limits on added and spawned agents, over the run and all its child runs.
    growth: dict[str, int] = field(default_factory=dict)
    # The nodes that a spawned run starts with.
    seeds: "Batch | None" = None
    # The rules that say which fields are private, with those of the workflows further out.
    private: list[str] = field(default_factory=list)
    # The runs of the tree whose digests it may not read, since those may quote state that was withheld from it.
    closed_digests: list[str] = field(default_factory=list)
    # What its audit trail includes, if it has one.
    audit: AuditTerms | None = None
    # Off in an embedded run, whose one worker stands in for every queue that the workflow names.
    routed: bool = True
    # Whose limits it counts against. Child runs inherit this.
    tenant: str | None = None
    # How soon workers take its steps. Child runs inherit this.
    priority: str = "normal"
    # The run whose results its journal starts with.
    forked_from: str | None = None
    # The span that the run's own hangs below: its submitter's, or for a child run its step's.
    traceparent: str | None = None
    # Names a child run by its place in the tree, so one that a retry starts anew knows the first one's side effects.
    lineage: str | None = None
    # For a spawned agent: each driver above it, and which try of that driver began this branch.
    drivers: list[list[str]] = field(default_factory=list)
    # Why its submit was refused. Such a run has no bundle, and only fails.
    refusal: str | None = None
    # The size limit on a fan-out.
    most_items: int = 20_000
    # Whether a dollar cap was declared, so that a model without a price is refused.
    needs_prices: bool = False
    # Every timeout of the run is multiplied by this.
    timeout_factor: float = 1
    # The warnings that were found when it was submitted.
    warnings: list[str] = field(default_factory=list)
    # The terms of a run of `refine` or `optimize`.
    improve: "Terms | None" = None
    # The terms of a child run that is one trial of such a run.
    trial: "TrialTerms | None" = None

    @property
    def stands_alone(self) -> bool:
        """Whether its result is a final one, as against a part of its parent's."""
        return self.parent is None or self.trial is not None


class Seat(TypedDict):
    """A step's place in a round, which the fleet runs as a chord."""

    round: str
    index: int
    size: int


@read_only
class StepSpec:
    """A step as the engine scheduled it."""

    # Unique in the run, and the same whenever the program asks for this step.
    id: str
    # What sort of step it is, such as an agent or a manager's turn. The module `kinds` has a row for each.
    kind: str
    # What a run's result calls it.
    name: str
    # Sorts the run's steps into task order.
    order: list[int]
    # The node of the graph that it belongs to.
    node: str | None = None
    # What it is given. The shape depends on its kind.
    input: Mapping[str, Any] = field(default_factory=dict)
    # What scheduling it takes from the budget, by resource, such as one agent run.
    charges: dict[str, int] = field(default_factory=dict)
    # Counts the tries that began with an empty journal.
    generation: int = 0
    # Its place in a round of steps that a manager started together.
    seat: Seat | None = None
    # Whether the step advances the run itself when it settles, and does not leave that to its round's chord.
    advances: bool = False
    # The Celery queue that it goes to, if that is not the run's own.
    queue: str | None = None
    # The id under which the same work was done before, if it has had another. Its side effects go by that.
    identity: str | None = None


def _no_evidence() -> "Evidence":
    return {}


@read_only
class Outcome:
    """How a step ended."""

    # It is `complete`, `failed`, `cancelled` or `skipped`.
    status: StepEnd
    # Why it did not simply complete.
    reason: str | None = None
    # The details of the reason, for a person.
    message: str | None = None
    # Its result.
    output: Any = None
    # State entries that the step writes beside its own.
    extra_state: Json = field(default_factory=dict)
    # The reply that was refused as invalid.
    raw: str | None = None
    # Whether its failure ends the whole run.
    aborts: bool = False
    # Further rules on private fields, from an agent that was only chosen during the run.
    private: list[str] = field(default_factory=list)
    # What a delegate's step has noted for the review of its work.
    evidence: "Evidence" = field(default_factory=_no_evidence)
    # What it adds to the run's warnings.
    warnings: list[str] = field(default_factory=list)
    # Whether the next attempt goes on from this one's journal. With None, the reason decides.
    resumes: bool | None = None
    # A cap or a provider cut the work short, so nothing is to be built on it until a `retry` has finished it.
    blocks: bool = False
    # In a run with pinned prompts: those that had a place in what the step, or a child run of it, asked a model.
    artifacts: list[str] = field(default_factory=list)

    @property
    def met_cap(self) -> bool:
        return self.blocks and self.reason == "budget_exhausted"

    @property
    def ok(self) -> bool:
        return self.status == "complete"

    @property
    def whole(self) -> bool:
        """Whether the step is complete, and was not held back by a cap on the way."""
        return self.ok and self.reason is None

    def as_state(self) -> Any:
        """AWP's shape for this outcome in the run's state."""
        if self.ok:
            return self.output
        return {"error": self.message or self.reason, "confidence": 0.0, **(self.output or {})}


@dataclass(frozen=True, slots=True)
class Ending:
    """How a run ended, or is to end."""

    # It is `complete`, `partial`, `failed` or `cancelled`.
    status: RunEnd
    # Why it did not complete.
    reason: str | None = None
    # The details of the reason, for a person.
    message: str | None = None


class StoredStep(TypedDict):
    """A `StepSpec` as the log holds it. A field that is at its default is left out."""

    id: str
    kind: str
    name: str
    order: list[int]
    node: NotRequired[str]
    input: NotRequired[Mapping[str, Any]]
    charges: NotRequired[dict[str, int]]
    generation: NotRequired[int]
    seat: NotRequired[Seat]
    advances: NotRequired[bool]
    queue: NotRequired[str]
    identity: NotRequired[str]


class StoredOutcome(TypedDict):
    """An `Outcome` as the log holds it. A field that is at its default is left out."""

    status: StepEnd
    reason: NotRequired[str]
    message: NotRequired[str]
    output: NotRequired[Any]
    extra_state: NotRequired[Json]
    raw: NotRequired[str]
    aborts: NotRequired[bool]
    private: NotRequired[list[str]]
    evidence: NotRequired["Evidence"]
    warnings: NotRequired[list[str]]
    resumes: NotRequired[bool]
    blocks: NotRequired[bool]
    artifacts: NotRequired[list[str]]


@overload
def to_json(record: StepSpec) -> StoredStep: ...
@overload
def to_json(record: Outcome) -> StoredOutcome: ...
@overload
def to_json(record: RunSpec | Ending) -> Mapping[str, object]: ...
def to_json(record: RunSpec | StepSpec | Outcome | Ending) -> Mapping[str, object]:
    """The record's fields, less those that are at their defaults."""
    record_type: type = type(record)
    stored = {}
    for name, default in _defaults(record_type):
        value = getattr(record, name)
        if default is MISSING or value != default:
            stored[name] = value
    return stored


@cache
def _defaults(record_type: Any) -> list[tuple[str, Any]]:
    """The name and the default of each field of a dataclass. A field with no default has MISSING."""
    return [
        (each.name, each.default if each.default_factory is MISSING else each.default_factory())
        for each in fields(record_type)
    ]


def without(data: Mapping[str, Any], *names: str) -> Json:
    return {name: value for name, value in data.items() if name not in names}
