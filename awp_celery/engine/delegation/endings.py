"""What `state.delegation_loop` holds for each way a loop can end."""

from awp_celery.engine.delegation.progress import Progress
from awp_celery.json_object import Json
from awp_celery.runlog.events import Ending
from awp_celery.runlog.reasons import Reason

# AWP files these under `partial_complete`, and gives the cause in `termination_reason`.
_EXPLAINED = (Reason.MANAGER_FAIL_GRACEFUL, Reason.MANAGER_PARSE_FAILURE)
_CUT_SHORT = (*_EXPLAINED, Reason.CIRCUIT_BREAKER_MANAGER_FAILURES)
_GUARDS = (
    *(Reason.STALL_DETECTED, Reason.FORCED_CONVERGENCE, Reason.PLAN_LOOP_STALL, Reason.DEFECT_CATEGORY_CAP),
    *(Reason.MAX_REJECTED_COMPLETIONS, Reason.QUALITY_GATE_FAILED, Reason.CIRCUIT_BREAKER_MANAGER_FAILURES),
)


def manager_failed(progress: Progress, reason: str | None, problem: str | None) -> Ending:
    return Ending("partial" if progress.did_work else "failed", reason, f"The manager failed: {problem}")


def gave_up(progress: Progress, why: str) -> Ending:
    mean = progress.critique_mean
    if progress.did_work and (mean is None or mean >= 0.5):
        return Ending("partial", Reason.MANAGER_FAIL_GRACEFUL, why)
    return Ending("failed", Reason.FAIL, why)


def result_for(ending: Ending, progress: Progress, more: Json, *, answered: bool) -> Json:
    result = progress.answer if answered else _unfinished(ending, progress)
    assert result is not None
    evaluation = {"_evaluation": progress.evaluation} if progress.evaluation else {}
    terminal = {"_terminal_status": ending.status, "_terminal_reason": _terminal_reason(ending, result)}
    return {**result, **more, **evaluation, **terminal}


def _unfinished(ending: Ending, progress: Progress) -> Json:
    result: Json = {
        "partial": True,
        "reason": ending.reason,
        "termination_reason": _termination_reason(ending),
        "iterations_completed": progress.turns,
        "history_summary": [iteration.summary() for iteration in progress.history],
        "worker_results": [entry for iteration in progress.history for entry in iteration.entries()],
        "confidence": progress.last.confidence if progress.last else 0.0,
    }
    if progress.answer:
        result["unaccepted_result"] = progress.answer
    if progress.rejection:
        result["rejection"] = progress.rejection
    return {**result, "error": ending.message, "confidence": 0.0} if ending.status == "failed" else result


def _termination_reason(ending: Ending) -> str | None:
    if ending.reason in _EXPLAINED:
        return f"{ending.reason}: {ending.message}"
    return ending.reason if (ending.reason or "").startswith(_GUARDS) else ending.message


def _terminal_reason(ending: Ending, result: Json) -> str:
    nearly = ending.reason == Reason.BUDGET_EXHAUSTED and result["confidence"] >= 0.5
    if ending.status == "partial" and (nearly or ending.reason in _CUT_SHORT):
        return "partial_complete"
    return ending.reason or ending.status
