"""What a submanager is given of its manager's run, and what is kept from it."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from awp_celery.json_object import Json
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import files_for_child
from awp_celery.steps.prompts import may_be_spill_of


def inheritance(attempt: Attempt) -> Json:
    """Fields of the child's RunSpec. A withheld entry stays out of its state, its files and its digests."""
    envelope, loop = attempt.spec.input, attempt.workflow.loop
    assert loop is not None
    terms = envelope["submanager"]
    withheld = withheld_names(attempt.state, terms, loop.forbidden_inheritance_keys)
    state = {name: value for name, value in attempt.state.items() if name not in withheld}
    # A step that changed a spilled file has made it one of the run's files.
    inputs = {
        path: ref
        for path, ref in files_for_child(attempt).items()
        if not any(may_be_spill_of(path, name) for name in withheld)
    }
    parent_digest, closed = terms["parent_digest"], set(attempt.run.closed_digests)
    # A digest does not say which result a fact came from, so all that exist by now are closed.
    forbidden = withheld & matching(attempt.state, terms["withhold"])
    if any(not name.startswith("_") and name != "task" for name in forbidden):
        digests = attempt.store.digests()
        parent_digest = None
        closed |= {attempt.lease.run, *(digest["run_id"] for digest in digests)}
    state |= {"task": envelope["instructions"], "__parent_digest_sha": parent_digest}
    return {"state": state, "inputs": inputs, "closed_digests": sorted(closed)}


def withheld_names(state: Json, terms: Json, forbidden: tuple[str, ...]) -> set[str]:
    """A manager's `inherited_state_keys` wins over its own forbidden keys, and never over the workflow's."""
    if terms["inherit"]:
        return {name for name in state if name not in terms["inherit"]} | matching(state, forbidden)
    return matching(state, terms["withhold"])


def matching(names: Iterable[str], patterns: Sequence[str]) -> set[str]:
    return {name for name in names if name in patterns or any(fnmatchcase(name, each) for each in patterns)}
