"""The step in which a manager takes one turn, and decides what the loop does next."""

from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation import recall
from awp_celery.steps.failures import StepFailure


def take_turn(attempt: Attempt) -> Outcome:
    outcome = _decision(attempt, built_in=False)
    if not outcome.ok and attempt.workflow.manager:
        attempt.warnings.append(
            "The workflow's manager gave no usable decision, so the built-in one was asked."
        )
        return _decision(attempt, built_in=True)
    return outcome


def _decision(attempt: Attempt, *, built_in: bool) -> Outcome:
    assignment = recall.for_manager(attempt, assignments.for_manager(attempt, built_in=built_in))
    try:
        answer, _ = AgentCall(attempt, assignment).answer()
    except StepFailure as failed:
        if failed.outcome.reason != Reason.INVALID_OUTPUT:
            raise
        return failed.outcome  # not retried as a step: the loop asks again, and says what was wrong
    return Outcome("complete", output=read_decision(answer))
