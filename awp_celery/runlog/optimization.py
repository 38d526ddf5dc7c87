"""What a run of `optimize` stores: its terms, the inputs and outputs of its own steps, and its progress.

An *epoch* runs each of a suite's tasks with one set of prompts. A *candidate* is a proposed version of one artifact.
Only the next epoch's trials see it, and it becomes active only if that epoch keeps it.
"""

from typing import TYPE_CHECKING, Literal, NotRequired, TypedDict

if TYPE_CHECKING:  # Every reader of a log loads this module, and should not wait for these.
    from awp_celery.runlog.artifacts import Change, EpochRecord, Pinned
    from awp_celery.runlog.feedback import Feedback
    from awp_celery.runlog.improvement import StoredLoss, TrialInput

# The name of the state entry that holds an `Optimization`.
OPTIMIZATION = "optimization"


class PlannedTask(TypedDict):
    name: str
    # All but the prompts, which each epoch adds.
    trial: "TrialInput"


class OptimizeTerms(TypedDict):
    """The first epoch's prompts are `RunSpec.prompts`, and the proposer's model is the manager's in
    `RunSpec.models`.
    """

    kind: Literal["optimize"]
    suite: str
    tasks: list[PlannedTask]
    epochs: int
    repeats: int
    # Without this, the run only measures.
    with_textgrad: bool
    learning_rate: float


class ShownTask(TypedDict):
    """What the proposer is told of a task: its mean loss, and how its worst run went."""

    name: str
    task: str
    mean_loss: float
    status: str
    message: str | None
    loss: "StoredLoss"
    feedback: "Feedback"


class Candidate(TypedDict):
    artifact: str
    version: int
    parent: int
    text: str
    rationale: str


class ProposeInput(TypedDict):
    suite: str
    # The artifacts that it may change, as they now are.
    prompts: "Pinned"
    # The worst come first.
    tasks: list[ShownTask]
    learning_rate: float
    dropped: list[Candidate]
    # The first model that a task names, or empty.
    model_of_tasks: str


class Proposal(TypedDict):
    """What came of asking the proposer."""

    status: Literal["proposed", "declined", "unusable"]
    # The proposer's own reasons, or what was wrong with its reply.
    message: str
    candidate: NotRequired[Candidate]


class EpochInput(TypedDict):
    """An epoch to note in the suite's history. A change in it of the type `update` is made active."""

    suite: str
    record: "EpochRecord"


class EpochNoted(TypedDict):
    # The record's changes, less any claim to be active that turned out untrue.
    events: list["Change"]


class TaskRun(TypedDict):
    """One trial of an epoch."""

    name: str
    repeat: int
    held_out: bool
    # None if no run was started.
    run_id: str | None
    status: str
    reason: str | None
    # Both are None if the trial was cut short.
    loss: float | None
    loss_parts: "StoredLoss | None"


class Epoch(TypedDict):
    epoch: int
    # None unless every trial gave a measurement.
    mean_loss: float | None
    # The version of each artifact that it ran with.
    artifacts: dict[str, int]
    tasks: list[TaskRun]
    # What became of the candidate that it tested, if it tested one.
    events: list["Change"]
    # What was proposed after it, without the candidate's text. None if the proposer was not asked.
    proposal: Proposal | None


class Optimization(TypedDict):
    """How a run of `optimize` stands. It is `state["optimization"]`, and what `optimize --json` prints."""

    run_id: str
    suite: str
    max_epochs: int
    repeats: int
    # The mean loss of the prompts that it began with, and of the best so far, each over all the epochs that ran them.
    baseline_loss: float | None
    best_loss: float | None
    # The first epoch that ran the best prompts.
    best_epoch: int | None
    best_artifacts: dict[str, int]
    # This is None while the run goes on.
    stop_reason: str | None
    epochs: list[Epoch]
