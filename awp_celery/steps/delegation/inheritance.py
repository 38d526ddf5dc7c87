"""What a submanager is given of its manager's run, and what is kept from it.

An entry of the state that is withheld must stay out of the child's state, its files and the digests that it can read.
"""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TypedDict

from awp_celery.json_object import Json
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.loop_inputs import Envelope, SubmanagerTerms
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import files_for_child
from awp_celery.steps.prompts import may_be_spill_of


class Inheritance(TypedDict):
    """The fields of a child's run spec that say what it may see."""

    state: Json
    inputs: dict[str, FileRef]
    closed_digests: list[str]


def inheritance(attempt: Attempt, envelope: Envelope) -> Inheritance:
    loop = attempt.workflow.loop
    assert loop is not None
    terms = envelope["submanager"]
    withheld = _withheld_names(attempt.state, terms, loop.forbidden_inheritance_keys)
    inputs = {}
    for path, ref in files_for_child(attempt).items():
        # A long entry is spilled to a file. A step that changed that file has made it one of the run's files.
        if not any(may_be_spill_of(path, name) for name in withheld):
            inputs[path] = ref

    parent_digest = terms["parent_digest"]
    closed_digests = set(attempt.run.closed_digests)
    forbidden = withheld & matching(attempt.state, terms["withhold"])
    if any(not name.startswith("_") and name != "task" for name in forbidden):
        # A digest does not say which result a fact came from, so all that exist by now are closed.
        parent_digest = None
        closed_digests.add(attempt.lease.run)
        closed_digests.update(digest["run_id"] for digest in attempt.store.digests())

    state = {name: value for name, value in attempt.state.items() if name not in withheld}
    state |= {"task": envelope["instructions"], "__parent_digest_sha": parent_digest}
    return Inheritance(state=state, inputs=inputs, closed_digests=sorted(closed_digests))


def _withheld_names(state: Json, terms: SubmanagerTerms, forbidden_by_workflow: Sequence[str]) -> set[str]:
    """The entries of the state that the child does not get.

    A manager's `inherited_state_keys` wins over its own forbidden keys, and never over the workflow's.
    """
    if not terms["inherit"]:
        return matching(state, terms["withhold"])
    not_asked_for = {name for name in state if name not in terms["inherit"]}
    return not_asked_for | matching(state, forbidden_by_workflow)


def matching(names: Iterable[str], patterns: Sequence[str]) -> set[str]:
    """Those of the names that equal one of the patterns, or match it as a shell-style pattern."""
    matched = set()
    for name in names:
        if name in patterns or any(fnmatchcase(name, pattern) for pattern in patterns):
            matched.add(name)
    return matched
