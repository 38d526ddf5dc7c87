"""Stores a new run that begins with another's results. It copies all it needs, so either may be deleted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from awp_celery.definition.workflow import Workflow
from awp_celery.engine import caps, forks
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.prompts import pinned_to
from awp_celery.fleet.submit.submission import Submission, prepare_run
from awp_celery.runlog.events import Event, RunSpec
from awp_celery.runlog.fold import Facts, fold


@dataclass(frozen=True, slots=True)
class Fork:
    """What a caller asks of a fork."""

    # The first step to do again, by its id, its node or its name.
    step: str
    # The id and the queue of the new run.
    run_id: str
    queue: str
    # The workflow to go on with and where it lies, if it is not the source run's own.
    edited: Workflow | None
    folder: str | None


def create_fork(link: Link, logs: Mapping[str, Sequence[Event]], fork: Fork) -> RunSpec | None:
    """Store the fork and give its run spec, or None if it exists already.

    `logs` holds the log of the source run first, and then those of the runs below it, by run id.
    """
    store = link.store
    source_id = next(iter(logs))
    facts = fold(source_id, logs[source_id])
    if facts.spec.parent:
        raise InvalidInput(
            f"Run {source_id} is part of {facts.spec.parent}. Fork that, from the step that started this."
        )
    if facts.spec.improve:
        raise InvalidInput(
            f"Run {source_id} was started by `{facts.spec.improve['kind']}`, and cannot be forked.",
            remedy="`retry` takes it further, and that command starts another.",
        )
    if fork.run_id == source_id:
        raise InvalidInput(f"A fork of {source_id} needs an id of its own.")
    original = link.coordinator.workflow(facts.spec.bundle)
    kept = forks.steps_before(facts, logs[source_id], fork.step)
    if fork.edited:
        forks.check_edit(facts, kept, original, fork.edited)

    legacies = forks.legacies(kept, logs, source_id, store.generated.specs(source_id))
    file_refs = list(facts.spec.inputs.values())
    for legacy in legacies.values():
        file_refs += [ref for ref in legacy["files"].values() if ref]
    digests = {ref[0] for ref in file_refs}
    blobs = {digest: store.journal.blob(source_id, digest) for digest in digests}

    run_spec = _run_spec_of(fork, facts, fork.edited or original, link)
    journal = {forks.reuse_id(step_id): legacy for step_id, legacy in legacies.items()}
    store.bundles.put((fork.edited or original).bundle)  # An archived run's bundle may have left Redis.
    is_new = store.log.create(fork.run_id, run_spec, blobs, journal=journal)
    return run_spec if is_new else None


def _run_spec_of(fork: Fork, source: Facts, workflow: Workflow, link: Link) -> RunSpec:
    """The run spec that comes of submitting the source run's request again, to this workflow."""
    old = source.spec
    submission = Submission(
        task=old.task,
        state=old.state,
        inputs=None,
        models=old.models,
        evaluate=old.evaluate,
        tenant=old.tenant,
        priority=old.priority,
        caps=caps.named(old.given_caps),
    )
    run_spec, _ = prepare_run(workflow, fork.run_id, submission, fork.queue, link.settings)
    if fork.edited is None:  # The same workflow keeps the caps that a `retry` has raised.
        run_spec = replace(run_spec, budget=source.budget, needs_prices=source.needs_prices)
    if old.prompts_suite:  # The results that it takes over were made with these, whatever is active by now.
        run_spec = pinned_to(run_spec, workflow, old.prompts_suite, old.prompts)
    # What was private in a result stays so, whatever the edit says.
    private = list(dict.fromkeys([*run_spec.private, *old.private]))
    return replace(
        run_spec,
        inputs=old.inputs,
        folder=fork.folder or old.folder,
        private=private,
        routed=link.routes_steps,
        forked_from=source.run_id,
    )
