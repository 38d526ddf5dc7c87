"""The step that runs a workflow as if it had been submitted alone, and measures that run."""

from collections.abc import Mapping
from datetime import UTC, datetime

from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.engine import start
from awp_celery.engine.caps import LARGEST_CAP, LENT, declares_dollar_cap
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.improvement import TrialInput, TrialTerms
from awp_celery.runlog.measures import measure
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import run_child, was_cut_short
from awp_celery.steps.improve.stalls import provider_trouble

# A run that ends for one of these says nothing of its prompts or its files.
_NOT_ITS_DOING = (Reason.CANCELLED, Reason.PROVIDER_ERROR, Reason.CIRCUIT_OPEN, Reason.NO_PRICE)


def run_trial(attempt: Attempt) -> Outcome:
    given = kinds.TRIAL.input_of(attempt.spec)
    child = _run_alone(attempt, given)
    ending = child.ending
    assert ending is not None
    if ending.status != "complete":
        if child.starved or _used_up_its_loan(child, given["caps"]):
            return _no_measurement(child, Reason.BUDGET_EXHAUSTED)
        if was_cut_short(child) or ending.reason in _NOT_ITS_DOING:
            return _no_measurement(child, ending.reason or Reason.CHILD_UNFINISHED)
        ran_out_of_time = child.stopping and child.stopping.reason == Reason.TIMEOUT
        if ran_out_of_time and (trouble := provider_trouble(child.run_id, attempt.store.events_of)):
            message = f"Its run {child.run_id} ran out of time while it waited for a provider. {trouble}"
            return Outcome("failed", Reason.PROVIDER_ERROR, message, resumes=True, blocks=True)
    return Outcome("complete", output=measure(child, with_files="head_start" in given))


def _run_alone(attempt: Attempt, given: TrialInput) -> Facts:
    run = attempt.run
    part = given.get("part", run.part)
    workflow = part_of(attempt.workflow.outermost or attempt.workflow, part, attempt.settings.limits)
    task = given.get("task", run.task)
    now = datetime.now(UTC).isoformat(timespec="seconds")
    child = run_child(
        attempt,
        _loan(attempt, workflow, given["caps"]),
        workflow=workflow.name,
        part=part,
        task=task,
        state=start.initial_state(workflow, task, given.get("state", run.state), attempt.lease.run, now),
        inputs=given.get("inputs", run.inputs),
        models=given.get("models", run.models),
        prompts=given.get("prompts", run.prompts),
        folder=given.get("folder", run.folder),
        budget=given["caps"],
        needs_prices=attempt.needs_prices or declares_dollar_cap(workflow),
        growth=start.growth_quotas(workflow, given["caps"]),
        private=list(dict.fromkeys([*run.private, *start.private_fields(workflow)])),
        audit=run.audit or start.audit_terms(workflow),
        trial=_terms_of(given),
    )
    assert child is not None  # Only a submanager can be declined.
    return child


def _terms_of(given: TrialInput) -> TrialTerms:
    terms = TrialTerms(yardstick=given.get("yardstick", given["caps"]), weights=given.get("weights", {}))
    if "head_start" in given:
        terms["head_start"] = given["head_start"]
    return terms


def _loan(attempt: Attempt, workflow: Workflow, own_caps: Mapping[str, int]) -> dict[str, int]:
    """What to reserve of the improvement run's turns and delegates. The child gets less if less is left."""
    usable = LENT if workflow.loop else ("workers",)
    return {name: own_caps.get(name, LARGEST_CAP) for name in usable if name in attempt.capped}


def _used_up_its_loan(child: Facts, own_caps: Mapping[str, int]) -> bool:
    """Whether it has met a cap that was lower than its own, because the improvement run had no more to lend."""
    short = [name for name in LENT if child.budget.get(name, LARGEST_CAP) < own_caps.get(name, LARGEST_CAP)]
    return any(child.used[name] >= child.budget[name] for name in short)


def _no_measurement(child: Facts, reason: str) -> Outcome:
    assert child.ending is not None
    message = f"Its run {child.run_id} was cut short: {child.ending.message}"
    return Outcome("failed", reason, message, resumes=True, blocks=True)
