"""Stores a new run that begins with another's results. It copies all it needs, so either may be deleted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from awp_celery.definition.workflow import Workflow
from awp_celery.engine import caps, forks
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.submission import Submission, prepare_run
from awp_celery.runlog.events import Event, RunSpec
from awp_celery.runlog.fold import Facts, fold


@dataclass(frozen=True, slots=True)
class Fork:
    step: str
    run_id: str
    queue: str
    edited: Workflow | None
    folder: str | None


def create_fork(link: Link, logs: Mapping[str, Sequence[Event]], asked: Fork) -> RunSpec | None:
    """`logs` are the source's, then its descendants'. None if the fork exists already."""
    store, source, run_id, edited = link.store, next(iter(logs)), asked.run_id, asked.edited
    facts = fold(source, logs[source])
    if facts.spec.parent:
        raise InvalidInput(
            f"Run {source} is part of {facts.spec.parent}. Fork that, from the step that started this."
        )
    if run_id == source:
        raise InvalidInput(f"A fork of {source} needs an id of its own.")
    original = link.coordinator.workflow(facts.spec.bundle)
    kept = forks.steps_before(facts, logs[source], asked.step)
    if edited:
        forks.check_edit(facts, kept, original, edited)
    legacies = forks.legacies(kept, logs, source)
    tools, refs = store.generated.specs(source), list(facts.spec.inputs.values())
    for left in legacies.values():
        left["tools"] = [tools[name] for name in dict.fromkeys(left["tools"]) if name in tools]
        refs += filter(None, left["files"].values())
    blobs = {digest: store.journal.blob(source, digest) for digest in {ref[0] for ref in refs}}
    spec = _spec_like(facts, edited or original, run_id, asked.queue, link)
    spec = replace(spec, folder=asked.folder or facts.spec.folder)
    if edited is None:  # with the caps that a `retry` has raised
        spec = replace(spec, budget=facts.budget, needs_prices=facts.needs_prices)
    journal = {forks.reuse_id(name): left for name, left in legacies.items()}
    return spec if store.log.create(run_id, spec, blobs, journal=journal) else None


def _spec_like(facts: Facts, workflow: Workflow, run_id: str, queue: str, link: Link) -> RunSpec:
    old = facts.spec
    asked = Submission(
        old.task, old.state, None, old.models, old.evaluate, tenant=old.tenant, priority=old.priority
    )
    asked = replace(asked, caps=caps.named(old.given_caps))
    spec, _ = prepare_run(workflow, run_id, asked, queue, link.settings)
    # What was private in a result stays so, whatever the edit says.
    private = list(dict.fromkeys([*spec.private, *old.private]))
    return replace(
        spec,
        inputs=old.inputs,
        private=private,
        routed=not (link.embedded or link.settings.embedded),
        forked_from=facts.run_id,
    )
