"""What the steps of a delegation loop answer. These shapes are stored, in the `Outcome` of each step.

A delegate's result is any JSON object, so it has no type here. The output of the gates is in `gates`.
"""

from typing import Any, Literal, NotRequired, Required, TypedDict

from awp_celery.json_object import Json
from awp_celery.runlog.loop_inputs import Envelope


class Subtask(TypedDict, total=False):
    """One part of a manager's plan. The fields of type `Any` are kept as the manager wrote them."""

    id: Required[str]
    description: Required[str]
    dependencies: list[str]
    required_outputs: list[str]
    priority: str
    # "worker" or "submanager".
    delegation_strategy: str
    success_criteria: Any
    # By file name: a JSON Schema.
    schemas: Any
    # Each of these two names the programs to try, or is true for all of `required_outputs`.
    smoke_test: Any
    executable: Any
    claimed_format: Any
    submanager_agent: str


class Hypothesis(TypedDict):
    """A manager's guess at why some work failed."""

    id: str
    cause: str
    test: str
    likelihood: NotRequired[float]
    # The delegate whose result confirms or refutes it. If this is absent, that delegate is named as `id`.
    test_worker: NotRequired[str]


class Reasoned(TypedDict, total=False):
    """What every decision may have."""

    reasoning: str


class DelegateDecision(Reasoned):
    decision: Literal["delegate"]
    delegations: list[Envelope]
    # A note to the manager for each delegation that could not be read.
    dropped: list[str]


class PlanDecision(Reasoned):
    decision: Literal["plan"]
    subtasks: list[Subtask]


class DiagnoseDecision(Reasoned):
    decision: Literal["diagnose"]
    failed_worker: str
    hypotheses: list[Hypothesis]


class CompleteDecision(Reasoned):
    decision: Literal["complete"]
    # The answer to the task. It always has a `confidence`.
    final_result: Json


class FailDecision(Reasoned):
    decision: Literal["fail"]
    reason: str
    partial_result: Any


# The output of a manager's turn.
ManagerDecision = DelegateDecision | PlanDecision | DiagnoseDecision | CompleteDecision | FailDecision


class BadFile(TypedDict):
    """An output file that is not what its name says."""

    path: str
    # What is wrong, worded to follow the path, as in "is empty."
    fault: str
    # Nothing can be read from it.
    critical: bool


class Evidence(TypedDict, total=False):
    """What a review knows of a delegate's work besides its result."""

    # The tools that it called.
    tools: list[str]
    # The last error output of the code that it ran.
    stderr: str
    bad_files: list[BadFile]
    # The paths that it wrote. The engine adds these from the log.
    files: list[str]


class CriticAnswer(TypedDict, total=False):
    """The output of a critic. Its step checks only the score, so the other fields may hold anything."""

    score: Required[float]
    defects: object
    prescriptions: object
    reusable_patterns: object
    summary: object


class ValidatorAnswer(TypedDict, total=False):
    """The output of a validator. Its step checks only the first two fields."""

    valid: Required[bool]
    adjusted_confidence: float | None
    feedback: object
    suggestion: object


class SubmanagerResult(TypedDict):
    """The output of a delegate that ran as a child run."""

    # The child's own result.
    delegation_loop: Json
    confidence: float
    _digest_sha: str | None
    _submanager: bool
    _submanager_depth: int
    _submanager_run_id: str
    submanager_failed: NotRequired[bool]


class CurationCounts(TypedDict):
    """The output of the curator: how much it has kept for the workflow's later runs."""

    tools_added: int
    tools_versioned: int
    facts_added: int
    antipatterns_added: int
