"""Measures a run that has ended, for a trial or as the seed of a refinement."""

from typing import cast

from awp_celery.read_only import as_dict
from awp_celery.runlog.artifacts import used_in
from awp_celery.runlog.feedback import feedback_of
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.improvement import StoredLoss, TrialResult
from awp_celery.runlog.loss import loss_of


def measure(facts: Facts, *, with_files: bool) -> TrialResult:
    ending = facts.ending
    assert ending is not None
    result = TrialResult(
        run_id=facts.run_id,
        status=ending.status,
        reason=ending.reason,
        message=ending.message,
        loss=cast(StoredLoss, as_dict(loss_of(facts))),
        feedback=feedback_of(facts),
        tokens=facts.used["tokens"],
        micro_usd=facts.cost_micro_usd,
        wall_ms=facts.elapsed_ms(facts.last.at_ms),
        artifacts=sorted(used_in(facts)),
    )
    if with_files:
        made = facts.files.made()
        result["files"] = facts.files.worked_on()
        result["final_files"] = {path: made[path] for path in facts.files.promoted()}
    return result
