"""What an improvement run and its trials store.

An *improvement run* is a root run whose run spec has `improve`. It does no work of its own, but measures other runs.
Each of those is a *trial*: a step that starts one child run, which behaves as if it had been submitted alone.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NotRequired, TypedDict

from awp_celery.json_object import Json
from awp_celery.runlog.files import StoredRef
from awp_celery.runlog.optimization import OptimizeTerms

if TYPE_CHECKING:  # Every reader of a log loads this module, and should not wait for these.
    from awp_celery.definition.loading.parts import Part
    from awp_celery.runlog.artifacts import Pinned
    from awp_celery.runlog.feedback import Feedback


class StoredLoss(TypedDict):
    """The fields of a `Loss`."""

    total: float
    eval: float
    critique: float
    gate_rejections: float
    budget: float
    status: float
    eval_score: float | None
    critique_score: float | None
    rejections: int
    crashed: bool


class HeadStart(TypedDict):
    """The earlier work that an iteration of a refinement goes on from."""

    # The iteration's number, from 1, and the most that there will be.
    iteration: int
    of: int
    # These count as the iteration's own work, so it owes no file that it has no cause to change.
    files: Mapping[str, StoredRef]
    feedback: "Feedback"


class TrialTerms(TypedDict):
    """What a trial's child run knows of its trial. It is `RunSpec.trial`."""

    # The caps that its loss counts its spending against, which a tighter cap on it does not change.
    yardstick: dict[str, int]
    # The fields of `Weights` that are not at their defaults.
    weights: NotRequired[dict[str, float]]
    head_start: NotRequired[HeadStart]


class TrialInput(TypedDict):
    """The child run to start. For a key that is left out, it has what the improvement run's own run spec has."""

    # Its own caps, by resource. It draws on those of the improvement run as well.
    caps: dict[str, int]
    part: NotRequired["Part"]
    task: NotRequired[str]
    state: NotRequired[Json]
    inputs: NotRequired[Mapping[str, StoredRef]]
    models: NotRequired[dict[str, str]]
    prompts: NotRequired["Pinned"]
    folder: NotRequired[str]
    # These are as in `TrialTerms`. Without a yardstick, it is `caps`.
    yardstick: NotRequired[dict[str, int]]
    weights: NotRequired[dict[str, float]]
    head_start: NotRequired[HeadStart]


class TrialResult(TypedDict):
    """The measure of a run that has ended."""

    run_id: str
    status: str
    reason: str | None
    message: str | None
    loss: StoredLoss
    feedback: "Feedback"
    tokens: int
    # This is None unless every call had a price.
    micro_usd: int | None
    # The time on its clock.
    wall_ms: int
    # The artifacts that had a place in its prompts, if it was pinned to any.
    artifacts: list[str]
    # Only for a refinement: the files that it worked on, and their copies under output/FINAL/.
    files: NotRequired[Mapping[str, StoredRef]]
    final_files: NotRequired[Mapping[str, StoredRef]]


# Refinement.

# The name of the state entry that holds a `Refinement`.
REFINEMENT = "refinement"

Tier = Literal["low", "mid", "high"]


class PlannedIteration(TypedDict):
    tier: Tier | None
    # By role, as in `RunSpec.models`.
    models: dict[str, str]


class RefineTerms(TypedDict):
    """All that a refinement needs of its seed is here or in its run spec, so the seed may be deleted."""

    kind: Literal["refine"]
    # The id that the caller gave. If it is a refinement's, the seed is the best run of that.
    asked_for: str
    seed: TrialResult
    plan: list[PlannedIteration]
    # What each iteration runs, its caps, and the seed's caps.
    part: "Part"
    caps: dict[str, int]
    yardstick: dict[str, int]
    weights: dict[str, float]


class Iteration(TypedDict):
    k: int
    run_id: str
    status: str
    reason: str | None
    loss: float
    loss_parts: StoredLoss
    # An iteration that has left the files as they were is never the best, whatever its loss.
    changed_files: bool
    tokens: int
    tier: Tier | None
    # Each is None where the workflow's files or the workers' settings choose.
    model_manager: str | None
    model_worker: str | None


class Refinement(TypedDict):
    """How a refinement stands. It is `state["refinement"]`, and what `refine --json` prints."""

    run_id: str
    seed_run_id: str
    seed_loss: float
    best_run_id: str
    best_loss: float
    # The seed is iteration 0.
    best_iter: int
    max_iterations: int
    # This is None while the refinement goes on.
    stop_reason: str | None
    iterations: list[Iteration]


# What `RunSpec.improve` holds. Its `kind` picks the program.
Terms = RefineTerms | OptimizeTerms
