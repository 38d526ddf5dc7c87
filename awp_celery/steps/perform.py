"""Does a step's work: what every kind of step has in common, around the function that its kind names."""

import json
from collections.abc import Callable
from dataclasses import replace
from pkgutil import resolve_name

from awp_celery.runlog import kinds
from awp_celery.runlog.events import UNTRUSTED, Outcome, to_json
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.agent.team.spawning import reopen_unfinished
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.environment import check_declared
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.prompts import is_untrusted
from awp_celery.steps.reuse import reused
from awp_celery.steps.throttles import admit_step
from awp_celery.steps.tool_calls.records import masking_warnings
from awp_celery.tools.secrets import masked_in

Performer = Callable[[Attempt], Outcome]


# All are imported now, so that a wrong row stops the worker from starting, and fails nobody's step.
_PERFORMERS: dict[str, Performer] = {
    name: resolve_name(f"awp_celery.steps.{kind.performer}") for name, kind in kinds.BY_NAME.items()
}


def perform(attempt: Attempt) -> Outcome:
    """Do the step's work, and give its outcome.

    This raises StepFailure if the attempt fails, and LeaseGone if the step was parked, cancelled or taken over.
    """
    if earlier := reused(attempt):
        return earlier
    admit_step(attempt)
    with attempt.resources:
        try:
            check_declared(attempt)
            reopen_unfinished(attempt)
            outcome = _PERFORMERS[attempt.kind.name](attempt)
        except StepFailure as failed:
            cause = _cause_of(attempt, failed)
            cause.outcome = _concluded(attempt, cause.outcome)
            raise cause from None
        return _concluded(attempt, _as_far_as_it_got(attempt, outcome))


def _cause_of(attempt: Attempt, failed: StepFailure) -> StepFailure:
    """The failure to report, which says whether the next attempt goes on from this one's journal."""
    unanswered = attempt.unanswered
    # A refusal by a cap or an account is the cause, whatever the step's own code made of that error.
    if unanswered and unanswered.outcome.blocks:
        return unanswered
    if unanswered and attempt.runs_a_library and failed.outcome.reason == Reason.CRASHED:
        # A library raises an exception of its own for a provider's error, which says whether a retry can help.
        message = f"{unanswered.outcome.message} Its code then failed: {failed.outcome.message}"
        return StepFailure(replace(unanswered.outcome, message=message), unanswered.error_class)
    if failed.outcome.resumes is None:
        was_interrupted = failed.outcome.reason in (Reason.TIMEOUT, Reason.CRASHED)
        if unanswered or (was_interrupted and attempt.journal.count_answers()):
            failed.outcome = replace(failed.outcome, resumes=True)
    return failed


def _as_far_as_it_got(attempt: Attempt, outcome: Outcome) -> Outcome:
    """Mark an answer as half done if it was given without a call that a cap or an account refused."""
    if attempt.unanswered and attempt.unanswered.outcome.blocks:
        reason = attempt.unanswered.outcome.reason
        message = attempt.unanswered.outcome.message
    elif attempt.limited:
        reason = Reason.BUDGET_EXHAUSTED
        message = attempt.limited
    else:
        return outcome
    return replace(outcome, reason=reason, message=message, resumes=True, blocks=True)


def _concluded(attempt: Attempt, outcome: Outcome) -> Outcome:
    """Record the step's last changes to files, and make its outcome fit to be stored."""
    attempt.record_files()
    if attempt.quarantined and attempt.kind.marks_untrusted:
        extra_state = {name: attempt.labelled(value) for name, value in outcome.extra_state.items()}
        outcome = replace(outcome, output=attempt.labelled(outcome.output), extra_state=extra_state)
    if isinstance(outcome.output, dict) and _read_untrusted_results(attempt):
        outcome = replace(outcome, output={**outcome.output, UNTRUSTED: True})
    if not attempt.has_secrets:
        return outcome
    redact = attempt.secrets.redact
    masked = Outcome(**{name: redact(value) for name, value in to_json(outcome).items()})
    name = attempt.spec.name
    attempt.warnings += masking_warnings(name, attempt.journal.records.values())
    answer = [outcome.output, outcome.extra_state]
    if attempt.secrets.are_in(answer):
        attempt.warnings.append(masked_in(f"the answer of {name}"))
    for explanation in attempt.secrets.explained:
        attempt.warn(explanation)
    attempt.warnings[:] = redact(attempt.warnings)
    return masked


def _read_untrusted_results(attempt: Attempt) -> bool:
    """Whether the step made its result from those of its dependencies, and one of them is marked as untrusted."""
    reads_dependencies = attempt.kind.sees is kinds.Sees.DEPENDENCIES and "results" in attempt.spec.input
    return reads_dependencies and is_untrusted(json.dumps(attempt.state))
