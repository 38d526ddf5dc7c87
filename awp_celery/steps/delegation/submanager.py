"""A worker that is a whole delegation loop."""

from awp_celery.definition.loading.parts import agent_named
from awp_celery.runlog.events import Outcome
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import outcome_of, run_child, take_files, was_cut_short
from awp_celery.steps.delegation.inheritance import inheritance


def run_submanager(attempt: Attempt) -> Outcome | None:
    """None if the tree has no room for another, and the envelope is to run as a plain worker."""
    envelope, loop = attempt.spec.input, attempt.workflow.loop
    assert loop is not None
    terms, part = envelope["submanager"], dict(attempt.run.part)
    if wanted := envelope.get("submanager_agent"):
        if agent_named(attempt.workflow, wanted, attempt.settings.limits):
            part["manager"] = wanted
        else:
            attempt.warnings.append(
                f"There is no usable agent {wanted}, so {attempt.spec.name} has this run's manager."
            )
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
        part=part,
        depth=depth,
        **inheritance(attempt),
    )
    if child is None:
        attempt.warnings.append(
            f"{attempt.spec.name} ran as a plain worker: the run is at a cap on submanagers."
        )
        return None
    take_files(attempt, child, prefix=attempt.spec.name)
    answer = child.state().get("delegation_loop", {})
    failed = child.status in ("failed", "cancelled")
    result = {
        "delegation_loop": answer,
        "confidence": 0.0 if failed else answer["confidence"],
        "_digest_sha": answer.get("_digest_sha"),
        "_submanager": True,
        "_submanager_depth": depth,
        "_submanager_run_id": child.run_id,
    }
    # A submanager that has used up its share is its manager's to deal with.
    shown = {**result, "submanager_failed": True} if failed else result
    return outcome_of(child, shown, blocks=was_cut_short(child))
