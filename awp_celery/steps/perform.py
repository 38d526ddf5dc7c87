"""Does a step's work, by its kind."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.runlog.events import Outcome, to_json
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.agent.team.spawning import reopen_unfinished
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.context import StepContext, StepFailure
from awp_celery.steps.delegation import recall, reviewers
from awp_celery.steps.delegation.curator import curate
from awp_celery.steps.delegation.gates import check_gates
from awp_celery.steps.delegation.submanager import run_submanager
from awp_celery.steps.environment import check_declared
from awp_celery.steps.graph.inner_workflow import run_inner_workflow
from awp_celery.steps.graph.nodes import added_agent, match_judge, node_agent
from awp_celery.steps.graph.phase import run_phase
from awp_celery.steps.graph.reducers import reduce_step
from awp_celery.steps.graph.wait import wait_node
from awp_celery.steps.judge import judge
from awp_celery.steps.reuse import reused
from awp_celery.steps.throttles import admit_step


def perform(context: StepContext) -> Outcome:
    """Raises StepFailure if the attempt fails, and LeaseGone if it has ended some other way."""
    if earlier := reused(context):
        return earlier
    admit_step(context)
    with ExitStack() as resources:
        attempt = Attempt(context, resources)
        try:
            check_declared(attempt)
            reopen_unfinished(attempt)
            outcome = _BY_KIND[context.spec.kind](attempt)
        except StepFailure as failed:
            cause = _cause_of(attempt, failed)
            cause.outcome = _concluded(attempt, cause.outcome)
            raise cause from None
        return _concluded(attempt, _as_far_as_it_got(attempt, outcome))


def _cause_of(attempt: Attempt, failed: StepFailure) -> StepFailure:
    """The failure to report, which says whether the next attempt goes on from this one's journal."""
    unanswered = attempt.unanswered
    if unanswered and unanswered.outcome.blocks:  # whatever the step's own code made of that error
        return unanswered
    if failed.outcome.resumes is None:
        was_interrupted = failed.outcome.reason in ("timeout", "crashed")
        if unanswered or (was_interrupted and attempt.journal.count_answers()):
            failed.outcome = replace(failed.outcome, resumes=True)
    return failed


def _as_far_as_it_got(attempt: Attempt, outcome: Outcome) -> Outcome:
    """An answer that was given without a call that a cap or an account refused is half done."""
    if attempt.unanswered and attempt.unanswered.outcome.blocks:
        reason, message = attempt.unanswered.outcome.reason, attempt.unanswered.outcome.message
    elif attempt.limited:
        reason, message = "budget_exhausted", attempt.limited
    else:
        return outcome
    return replace(outcome, reason=reason, message=message, resumes=True, blocks=True)


def _concluded(attempt: Attempt, outcome: Outcome) -> Outcome:
    attempt.record_files()
    if attempt.context.quarantined and attempt.context.spec.kind in ("node", "added", "worker", "child"):
        label = attempt.context.labelled
        others = {name: label(value) for name, value in outcome.extra_state.items()}
        outcome = replace(outcome, output=label(outcome.output), extra_state=others)
    if not attempt.has_secrets:
        return outcome
    attempt.context.warnings[:] = attempt.secrets.redact(attempt.context.warnings)
    return Outcome(**{name: attempt.secrets.redact(value) for name, value in to_json(outcome).items()})


def _manager(attempt: Attempt) -> Outcome:
    context = attempt.context
    outcome = _decision(attempt, built_in=False)
    if not outcome.ok and context.workflow.manager:
        context.warnings.append(
            "The workflow's manager gave no usable decision, so the built-in one was asked."
        )
        return _decision(attempt, built_in=True)
    return outcome


def _decision(attempt: Attempt, *, built_in: bool) -> Outcome:
    assignment = recall.for_manager(attempt, assignments.for_manager(attempt.context, built_in=built_in))
    try:
        answer, _ = AgentCall(attempt, assignment).answer()
    except StepFailure as failed:
        if failed.outcome.reason != "invalid_output":
            raise
        return failed.outcome  # not retried as a step: the loop asks again, and says what was wrong
    return Outcome("complete", output=read_decision(answer))


def _worker(attempt: Attempt) -> Outcome:
    if "submanager" in attempt.context.spec.input and (outcome := run_submanager(attempt)):
        return outcome
    worker = AgentCall(attempt, assignments.for_worker(recall.with_stored_skills(attempt)))
    try:
        result, _ = worker.answer()
    except StepFailure as failed:
        # Its manager may hand the work to another, and has to know what must not be done twice.
        if done := attempt.effects.made_so_far():
            told = f"{failed.outcome.message} Before that it made these calls, whose effects stand: {done}"
            failed.outcome = replace(failed.outcome, message=told)
        raise
    return Outcome("complete", output=result, evidence=worker.evidence())


_BY_KIND: dict[str, Callable[[Attempt], Outcome]] = {
    "node": node_agent,
    "added": added_agent,
    "match": match_judge,
    "wait": wait_node,
    "reduce": reduce_step,
    "phase": run_phase,
    "child": run_inner_workflow,
    "manager": _manager,
    "worker": _worker,
    "curate": curate,
    "gates": check_gates,
    "judge": judge,
    "repair": _worker,
    "critic": reviewers.criticise,
    "validator": reviewers.validate,
}
