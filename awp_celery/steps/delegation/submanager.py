"""Runs a submanager: a delegate that is a whole delegation loop, in a child run."""

from awp_celery.definition.loading.parts import Part, agent_named
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.loop_outputs import SubmanagerResult
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import outcome_of, run_child, take_files, was_cut_short
from awp_celery.steps.delegation.inheritance import inheritance


def run_submanager(attempt: Attempt, envelope: Envelope) -> Outcome | None:
    """Run the envelope as a child run. This gives None if the tree has no room for one, and a plain delegate must."""
    loop = attempt.workflow.loop
    assert loop is not None
    terms = envelope["submanager"]
    caps = {
        "most_live": loop.budget.max_concurrent_submanagers,
        "most_total": loop.budget.max_total_submanagers_per_run,
    }
    depth = attempt.run.depth + 1
    child = run_child(
        attempt,
        terms["share"],
        caps,
        terms.get("fraction"),
        task=envelope["instructions"],
        part=_part_for_child(attempt, envelope),
        depth=depth,
        **inheritance(attempt, envelope),
    )
    if child is None:
        attempt.warnings.append(
            f"{attempt.spec.name} ran as a plain worker: the run is at a cap on submanagers."
        )
        return None
    take_files(attempt, child, prefix=attempt.spec.name)
    # A submanager that has used up its share does not block this run. That is for its manager to deal with.
    return outcome_of(child, _result_of(child, depth), blocks=was_cut_short(child))


def _part_for_child(attempt: Attempt, envelope: Envelope) -> Part:
    """The part of the bundle that the child runs: this run's, with the manager that the envelope names, if any."""
    part = attempt.run.part.copy()
    wanted = envelope.get("submanager_agent")
    if not wanted:
        return part
    if agent_named(attempt.workflow, wanted, attempt.settings.limits):
        part["manager"] = wanted
    else:
        attempt.warnings.append(
            f"There is no usable agent {wanted}, so {attempt.spec.name} has this run's manager."
        )
    return part


def _result_of(child: Facts, depth: int) -> SubmanagerResult:
    answer = child.state().get("delegation_loop", {})
    failed = child.status in ("failed", "cancelled")
    result = SubmanagerResult(
        delegation_loop=answer,
        confidence=0.0 if failed else answer["confidence"],
        _digest_sha=answer.get("_digest_sha"),
        _submanager=True,
        _submanager_depth=depth,
        _submanager_run_id=child.run_id,
    )
    if failed:
        result["submanager_failed"] = True
    return result
