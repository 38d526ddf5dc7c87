"""Runs a child run for a step, holding no slot while it lasts."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.fold import Facts, fold
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.store.children import Child
from awp_celery.store.wakeups import Wait


def run_child(
    attempt: Attempt,
    share: Mapping[str, int],
    submanager: Mapping[str, int] | None = None,
    fraction: float | None = None,
    **differences: Any,
) -> Facts | None:
    """The child once it has ended, or None if a cap on submanagers declines it."""
    child = child_for(attempt, attempt.call_id("child"), share, **differences)
    child = replace(child, submanager=submanager, fraction=fraction)
    ending = attempt.store.spawn_child(child)
    if ending is None:
        return None
    attempt.wait_for(Wait(Reason.CHILD, f"Its child run is {child.id}.", ending, child=child.id))
    return read_child(attempt, child.id)


def child_for(attempt: Attempt, identity: str, share: Mapping[str, int], **differences: Any) -> Child:
    """It is like this run but for `differences`, and starts with the files that this step now sees."""
    run_id = attempt.lease.run
    attempt.record_files()
    name = hashlib.sha256(f"{run_id}|{identity}".encode()).hexdigest()[:12]
    inherited: Json = {
        "parent": run_id,
        "lineage": f"{attempt.effects.owner}/{identity.removeprefix(attempt.journal.prefix)}",
        "inputs": files_for_child(attempt),
        "needs_prices": attempt.needs_prices,
        "quarantined": attempt.quarantined,
        "traceparent": attempt.span.traceparent if attempt.span else attempt.run.traceparent,
        "drivers": [],
        "capped_above": sorted(attempt.capped),
        "budget": {},
        "given_caps": {},
        "seeds": {},
        "forked_from": None,
        "warnings": [],
    }
    return Child(
        f"{run_id.partition('::')[0][:100]}::{name}", replace(attempt.run, **inherited | differences), share
    )


def files_for_child(attempt: Attempt) -> dict[str, FileRef]:
    return {path: ref for path, ref in {**attempt.given_files, **attempt.files.changes}.items() if ref}


def read_child(attempt: Attempt, child_id: str) -> Facts:
    facts = fold(child_id, attempt.store.events_of(child_id))
    attempt.warnings += facts.warnings
    if facts.ending and facts.ending.reason == Reason.BUDGET_EXHAUSTED and not facts.starved:
        attempt.warnings.append(
            f"A child run of {attempt.spec.name} stopped at a cap or share of its own: {facts.ending.message}"
        )
    return facts


def take_files(attempt: Attempt, child: Facts, *, prefix: str | None) -> None:
    """With a `prefix`, a path that this run already has keeps its content, and the child's is renamed."""
    files, merged = attempt.files, dict[str, FileRef]()
    for path, ref in child.files.made().items():
        folder, slash, name = path.rpartition("/")
        while prefix and (path in merged or (files.exists(path) and files.ref(path) != ref)):
            name = f"{prefix}__{name}"
            path = f"{folder}{slash}{name}"
        merged[path] = ref
    files.replay(merged)


def was_cut_short(child: Facts, *, by_its_caps_too: bool = False) -> bool:
    """Whether a provider, or a cap further up, kept the child from finishing. `retry` then takes it further."""
    if child.ending is None or child.ending.status == "complete":
        return False
    if child.starved or (by_its_caps_too and child.ending.reason == Reason.BUDGET_EXHAUSTED):
        return True
    outcomes = [step.outcome for step in child.steps.values() if step.outcome]
    return any(outcome.blocks and not outcome.met_cap for outcome in outcomes)


def unfinished_reason(child: Facts) -> Reason:
    return Reason.BUDGET_EXHAUSTED if child.met_spent_cap else Reason.CHILD_UNFINISHED


def outcome_of(child: Facts, result: Json, *, blocks: bool) -> Outcome:
    ending = child.ending
    assert ending is not None
    if ending.status == "complete":
        return Outcome("complete", output=result)
    message = f"Its child run {child.run_id} is {ending.status} ({ending.reason}): {ending.message}"
    return Outcome("failed", unfinished_reason(child), message, output=result, blocks=blocks)
