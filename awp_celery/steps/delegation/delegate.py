"""The step in which a delegate does what its envelope asks, or repairs its earlier result."""

from dataclasses import replace

from awp_celery.runlog.events import Outcome
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation import recall
from awp_celery.steps.delegation.submanager import run_submanager
from awp_celery.steps.failures import StepFailure


def run_delegate(attempt: Attempt) -> Outcome:
    if "submanager" in attempt.spec.input and (outcome := run_submanager(attempt)):
        return outcome
    worker = AgentCall(attempt, assignments.for_worker(attempt, recall.with_stored_skills(attempt)))
    try:
        result, _ = worker.answer()
    except StepFailure as failed:
        # Its manager may hand the work to another, and has to know what must not be done twice.
        if done := attempt.effects.made_so_far():
            told = f"{failed.outcome.message} Before that it made these calls, whose effects stand: {done}"
            failed.outcome = replace(failed.outcome, message=told)
        raise
    return Outcome("complete", output=result, evidence=worker.evidence())
