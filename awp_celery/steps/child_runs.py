"""Runs a child run for a step, holding no slot while it lasts."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from awp_celery.engine.events import Json, Outcome
from awp_celery.engine.facts import Facts, fold
from awp_celery.engine.files import FileRef
from awp_celery.steps.attempt import Attempt
from awp_celery.store.children import Child, Wait


def run_child(
    attempt: Attempt,
    share: Mapping[str, int],
    submanager: Mapping[str, int] | None = None,
    **differences: Any,
) -> Facts | None:
    """The child once it has ended, or None if a cap on submanagers declines it.

    It is like this run but for `differences`, and starts with the files that this step sees.
    """
    context = attempt.context
    lease = context.lease
    name = hashlib.sha256(f"{lease.run}|{attempt.call_id('child')}".encode()).hexdigest()[:12]
    inherited: Json = {
        "parent": lease.run,
        "inputs": {path: ref for path, ref in context.files.items() if ref},
        "needs_prices": context.needs_prices,
        "budget": {},
        "warnings": [],
    }
    child = Child(
        f"{lease.run.partition('::')[0][:100]}::{name}",
        replace(context.run, **inherited | differences),
        share,
        submanager,
    )
    with context.clock.paused():
        ending = context.store.children.spawn(lease, child, context.clock.worked_ms)
    if ending is None:
        return None
    attempt.wait_for(Wait("child", f"Its child run is {child.id}.", ending, child=child.id))
    with context.clock.paused():
        facts = fold(child.id, context.store.log.read(child.id).events)
    context.warnings += facts.warnings
    return facts


def take_files(attempt: Attempt, child: Facts, *, replace_own: bool) -> None:
    """Without `replace_own`, a path that this run already has keeps its content, and the child's is renamed."""
    files, merged = attempt.files, dict[str, FileRef]()
    for path, ref in child.files.made().items():
        folder, slash, name = path.rpartition("/")
        while not replace_own and (
            path in merged or (files.exists(path) and attempt.context.files.get(path) != ref)
        ):
            name = f"{attempt.context.spec.name}__{name}"
            path = f"{folder}{slash}{name}"
        merged[path] = ref
    files.replay(merged)


def outcome_of(child: Facts, result: Json) -> Outcome:
    ending = child.ending
    assert ending is not None
    if ending.status == "complete":
        return Outcome("complete", output=result)
    message = f"Its child run {child.run_id} is {ending.status} ({ending.reason}): {ending.message}"
    return Outcome("failed", "child_unfinished", message, output=result)
