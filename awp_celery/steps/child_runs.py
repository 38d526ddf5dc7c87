"""Starts a child run for a step, and reads what came of it. The step holds no slot while the child run lasts.

A submanager, an inner workflow and a spawned agent are each a child run, with a log and an account of its own. Its id
is made from the call that starts it, so a replay of the step finds the same run again.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from awp_celery.runlog.artifacts import used_in
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.fold import Facts, fold
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.store.children import Child
from awp_celery.store.wakeups import Wait

# A child run's id is the start of its root run's id, then `::`, and then the start of a digest.
_ROOT_ID_CHARS = 100
_DIGEST_CHARS = 12


def run_child(
    attempt: Attempt,
    share: Mapping[str, int],
    submanager: Mapping[str, int] | None = None,
    fraction: float | None = None,
    **differences: Any,
) -> Facts | None:
    """Start a child run, wait for its end, and give its facts. If a limit on submanagers declines it, give None.

    `share`, `submanager` and `fraction` are the fields of `Child`, and `differences` is as for `child_for`.
    """
    child = child_for(attempt, attempt.call_id("child"), share, **differences)
    child = replace(child, submanager=submanager, fraction=fraction)
    wakeup = attempt.store.spawn_child(child)
    if wakeup is None:
        return None
    attempt.wait_for(Wait(Reason.CHILD, f"Its child run is {child.id}.", wakeup, child=child.id))
    return read_child(attempt, child.id)


def child_for(attempt: Attempt, identity: str, share: Mapping[str, int], **differences: Any) -> Child:
    """Describe a child run of this step, without starting it. The same `identity` gives the same id.

    Its run spec is like this run's but for the fields in `differences`, and it starts with the step's present files.
    """
    attempt.record_files()
    traceparent = attempt.span.traceparent if attempt.span else attempt.run.traceparent
    inherited = replace(
        attempt.run,
        parent=attempt.lease.run,
        lineage=f"{attempt.effects.owner}/{identity.removeprefix(attempt.journal.prefix)}",
        inputs=files_for_child(attempt),
        needs_prices=attempt.needs_prices,
        quarantined=attempt.quarantined,
        traceparent=traceparent,
        capped_above=sorted(attempt.capped),
        # The rest belong to this run alone.
        drivers=[],
        budget={},
        given_caps={},
        seeds=None,
        forked_from=None,
        improve=None,
        trial=None,
        warnings=[],
    )
    return Child(_child_id(attempt.lease.run, identity), replace(inherited, **differences), share)


def _child_id(parent_id: str, identity: str) -> str:
    root_id = parent_id.partition("::")[0]
    digest = hashlib.sha256(f"{parent_id}|{identity}".encode()).hexdigest()
    return f"{root_id[:_ROOT_ID_CHARS]}::{digest[:_DIGEST_CHARS]}"


def files_for_child(attempt: Attempt) -> dict[str, FileRef]:
    """The run's files by path, as this step now sees them."""
    seen = {**attempt.given_files, **attempt.files.changes}
    return {path: ref for path, ref in seen.items() if ref}


def read_child(attempt: Attempt, child_id: str) -> Facts:
    """Fold a child run's log and give its facts. Its warnings become this step's too."""
    facts = fold(child_id, attempt.store.events_of(child_id))
    attempt.warnings += facts.warnings
    attempt.artifacts_used.update(used_in(facts))
    if facts.ending and facts.ending.reason == Reason.BUDGET_EXHAUSTED and not facts.starved:
        attempt.warnings.append(
            f"A child run of {attempt.spec.name} stopped at a cap or share of its own: {facts.ending.message}"
        )
    return facts


def take_files(attempt: Attempt, child: Facts, *, prefix: str | None) -> None:
    """Add the files that a child run made to this step's changes.

    With a `prefix`, a path that this run already has keeps its content, and the child run's file gets the prefix
    before its name. Without one, the child run's file takes its place.
    """
    files = attempt.files
    merged: dict[str, FileRef] = {}

    def is_taken(path: str, ref: FileRef) -> bool:
        if path in merged:
            return True
        return files.exists(path) and files.ref(path) != ref

    for path, ref in child.files.made().items():
        folder, slash, name = path.rpartition("/")
        while prefix and is_taken(path, ref):
            name = f"{prefix}__{name}"
            path = f"{folder}{slash}{name}"
        merged[path] = ref
    files.replay(merged)


def was_cut_short(child: Facts, *, by_its_caps_too: bool = False) -> bool:
    """Whether a provider, or a cap further up, kept a child run from finishing. A `retry` then takes it further."""
    if child.ending is None or child.ending.status == "complete":
        return False
    if child.starved:
        return True
    if by_its_caps_too and child.ending.reason == Reason.BUDGET_EXHAUSTED:
        return True
    outcomes = [step.outcome for step in child.steps.values() if step.outcome]
    return any(outcome.blocks and not outcome.met_cap for outcome in outcomes)


def unfinished_reason(child: Facts) -> Reason:
    """The reason with which a step fails when its child run did not complete."""
    return Reason.BUDGET_EXHAUSTED if child.met_spent_cap else Reason.CHILD_UNFINISHED


def outcome_of(child: Facts, result: Mapping[str, object], *, blocks: bool) -> Outcome:
    """The outcome of a step whose work was this child run. A failed one still carries the result."""
    ending = child.ending
    assert ending is not None
    if ending.status == "complete":
        return Outcome("complete", output=result)
    message = f"Its child run {child.run_id} is {ending.status} ({ending.reason}): {ending.message}"
    return Outcome("failed", unfinished_reason(child), message, output=result, blocks=blocks)
