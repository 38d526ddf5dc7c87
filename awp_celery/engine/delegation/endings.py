"""The ways in which a loop can end, and what `state.delegation_loop` holds for each. The keys are AWP's."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from awp_celery.engine.delegation.history import Round, Work
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.stopping import STALL_REASONS
from awp_celery.json_object import Json
from awp_celery.runlog.events import Ending
from awp_celery.runlog.reasons import Reason

# With a mean critique score below this, the work of a manager that gives up counts for nothing.
_USEFUL_SCORE = 0.5
# With this confidence in its last round, a loop that has met a cap counts as nearly complete.
_USEFUL_CONFIDENCE = 0.5

# For these, `termination_reason` holds the reason and the message.
_TOLD_WITH_MESSAGE = {Reason.MANAGER_FAIL_GRACEFUL, Reason.MANAGER_PARSE_FAILURE}
# For these it holds the reason alone, and for all others the message alone.
_TOLD_BY_NAME = {
    *STALL_REASONS,
    Reason.FORCED_CONVERGENCE,
    Reason.PLAN_LOOP_STALL,
    Reason.DEFECT_CATEGORY_CAP,
    Reason.MAX_REJECTED_COMPLETIONS,
    Reason.QUALITY_GATE_FAILED,
    Reason.CIRCUIT_BREAKER_MANAGER_FAILURES,
}
# AWP files these under `partial_complete`, and gives the cause in `termination_reason`.
_PARTIAL_COMPLETE = {*_TOLD_WITH_MESSAGE, Reason.CIRCUIT_BREAKER_MANAGER_FAILURES}


class GivenUp(TypedDict, total=False):
    """What a manager's decision `fail` adds to the result."""

    error: str
    partial_result: Any


class RoundSummary(TypedDict):
    iteration: int
    confidence: float


class DelegateEntry(TypedDict):
    iteration: int
    worker_id: str
    status: str
    result: Json
    critique_score: NotRequired[float]
    repairs: NotRequired[int]


class Unfinished(TypedDict):
    """The result of a loop that has no accepted answer: all the work that it did."""

    partial: bool
    reason: str | None
    termination_reason: str | None
    iterations_completed: int
    history_summary: list[RoundSummary]
    worker_results: list[DelegateEntry]
    confidence: float
    # The manager's latest answer, and what a gate said against it.
    unaccepted_result: NotRequired[Json]
    rejection: NotRequired[str]
    error: NotRequired[str | None]


def manager_failed(progress: Progress, reason: str | None, problem: str | None) -> Ending:
    return progress.cut_short(reason, f"The manager failed: {problem}")


def gave_up(progress: Progress, why: str) -> Ending:
    """The ending for the decision `fail`, which is `partial` only if the loop has useful work to show."""
    mean = progress.critique_mean
    is_useful = mean is None or mean >= _USEFUL_SCORE
    if progress.did_work and is_useful:
        return Ending("partial", Reason.MANAGER_FAIL_GRACEFUL, why)
    return Ending("failed", Reason.FAIL, why)


def result_for(ending: Ending, progress: Progress, more: Mapping[str, object], *, answered: bool) -> Json:
    """The manager's answer if `answered`, or else the work so far, with `more` and how the loop ended."""
    content = progress.answer if answered else _unfinished(ending, progress)
    assert content is not None
    result: Json = {**content, **more}
    if progress.evaluation:
        result["_evaluation"] = progress.evaluation
    result["_terminal_status"] = ending.status
    result["_terminal_reason"] = _terminal_reason(ending, content["confidence"])
    return result


def _unfinished(ending: Ending, progress: Progress) -> Unfinished:
    entries = []
    for past in progress.history:
        entries += [_entry_of(past, work) for work in past.works.values()]
    last_round = progress.last_round
    result = Unfinished(
        partial=True,
        reason=ending.reason,
        termination_reason=_termination_reason(ending),
        iterations_completed=progress.turns,
        history_summary=[
            {"iteration": past.turn, "confidence": past.confidence} for past in progress.history
        ],
        worker_results=entries,
        confidence=last_round.confidence if last_round else 0.0,
    )
    if progress.answer:
        result["unaccepted_result"] = progress.answer
    if progress.rejection:
        result["rejection"] = progress.rejection
    if ending.status == "failed":
        result["error"] = ending.message
        result["confidence"] = 0.0
    return result


def _entry_of(past: Round, work: Work) -> DelegateEntry:
    entry = DelegateEntry(
        iteration=past.turn, worker_id=work.name, status=work.outcome.status, result=work.result
    )
    if work.critique:
        entry["critique_score"] = work.critique.score
        entry["repairs"] = work.repairs
    return entry


def _termination_reason(ending: Ending) -> str | None:
    if ending.reason in _TOLD_WITH_MESSAGE:
        return f"{ending.reason}: {ending.message}"
    if ending.reason in _TOLD_BY_NAME:
        return ending.reason
    return ending.message


def _terminal_reason(ending: Ending, confidence: float) -> str:
    nearly_done = ending.reason == Reason.BUDGET_EXHAUSTED and confidence >= _USEFUL_CONFIDENCE
    if ending.status == "partial" and (nearly_done or ending.reason in _PARTIAL_COMPLETE):
        return "partial_complete"
    return ending.reason or ending.status
