"""Stores a refinement of a run that has ended. It copies all it needs of that seed, so either may be deleted."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.engine import caps
from awp_celery.engine.improve.refine_rules import MOST_ITERATIONS, caps_over_all, iteration_caps
from awp_celery.errors import InvalidInput, UnknownRun
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.improving import create_improvement, id_taken, stored_spec
from awp_celery.fleet.submit.submission import checked_traceparent
from awp_celery.fleet.submit.tiers import plan_models
from awp_celery.llm import named_models
from awp_celery.runlog import kinds
from awp_celery.runlog.event_data import ModelCalled, ToolNamed
from awp_celery.runlog.events import Event, Kind, RunSpec
from awp_celery.runlog.feedback import is_empty
from awp_celery.runlog.fold import Facts, fold
from awp_celery.runlog.improvement import REFINEMENT, PlannedIteration, RefineTerms, Tier
from awp_celery.runlog.measures import measure

# Gives the id and the log of a run, and then of each run below it.
ReadTree = Callable[[str], Iterable[tuple[str, list[Event]]]]


@dataclass(frozen=True, slots=True)
class Refining:
    """What a caller asks of a refinement. The fields are the arguments of `Client.refine`."""

    seed_id: str
    run_id: str
    iterations: int
    # The caller's choice of model by role, and by tier.
    models: Mapping[str, str]
    tiers: Mapping[Tier, str]
    caps: Mapping[str, float | None]
    webhook: str | None


def create_refinement(link: Link, asked: Refining, read_tree: ReadTree) -> RunSpec | None:
    """Store the refinement and give its run spec, or None if it exists already."""
    _check_iterations(asked.iterations)
    given_caps = caps.checked(asked.caps)
    # This comes first, since a request that is repeated may come after its seed has gone.
    if existing := stored_spec(link, asked.run_id):
        terms = existing.improve
        if not (terms and terms["kind"] == "refine" and terms["asked_for"] == asked.seed_id):
            raise id_taken(asked.run_id)
        return None

    seed = _seed_of(link, asked.seed_id)
    whole_workflow = link.coordinator.workflow(seed.spec.bundle)
    _check_seed(seed, part_of(whole_workflow, seed.spec.part, link.settings.limits))
    logs = dict(read_tree(seed.run_id))
    plan, warnings = plan_models(
        asked.iterations,
        seed.spec.models,
        asked.models,
        asked.tiers,
        _delegates_model(seed, logs[seed.run_id]),
    )
    terms = _terms_of(asked, seed, plan)
    if not is_empty(terms["seed"]["feedback"]):
        warnings += _doubts_about_models(link, plan) + _repeated_effects(logs.values())
    run_spec = _run_spec_of(link, seed, terms, given_caps, warnings)

    digests = {ref[0] for ref in (*seed.spec.inputs.values(), *seed.files.made().values())}
    blobs = {digest: link.store.journal.blob(seed.run_id, digest) for digest in digests}
    link.store.bundles.put(whole_workflow.bundle)  # An archived run's bundle may have left Redis.
    return create_improvement(link, asked.run_id, run_spec, blobs, asked.webhook)


def _check_iterations(count: object) -> None:
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= MOST_ITERATIONS:
        raise InvalidInput(
            f"A refinement cannot have {count!r} iterations.",
            remedy=f"Give a number from 1 to {MOST_ITERATIONS}. For more, refine the refinement.",
        )


def _seed_of(link: Link, run_id: str) -> Facts:
    """The run to improve. A refinement stands for its best run."""
    facts = fold(run_id, link.store.log.read(run_id).events)
    if facts.ending is None:
        raise InvalidInput(
            f"Run {run_id} is still {facts.status}, and only a run that has ended can be refined.",
            remedy=f"Wait for it with `awp-celery result {run_id} --wait 600`, or cancel it.",
        )
    terms = facts.spec.improve
    if terms is None:
        return facts
    if terms["kind"] != "refine":
        raise InvalidInput(
            f"Run {run_id} measures a suite, and has no files of its own.",
            remedy="Refine the run of one of its tasks, whose ids its result has.",
        )
    best_id = facts.state(names=[REFINEMENT]).get(REFINEMENT, {}).get("best_run_id", terms["seed"]["run_id"])
    try:
        return _seed_of(link, best_id)
    except UnknownRun:
        raise InvalidInput(
            f"The best run of the refinement {run_id} is its seed {best_id}, which is deleted or has expired.",
            remedy="Refine one of its iterations, or submit the task again.",
        ) from None


def _check_seed(seed: Facts, workflow: Workflow) -> None:
    if not seed.spec.stands_alone:
        raise InvalidInput(
            f"Run {seed.run_id} is part of {seed.spec.parent}, and no gate has judged its files as final.",
            remedy="Refine the run that was submitted.",
        )
    if not workflow.loop:
        raise InvalidInput(
            f"Run {seed.run_id} is of a graph, which has no manager to tell of defects.",
            remedy="Refine a run of a delegation loop. To do a graph's node again, use `fork`.",
        )
    if not seed.files.worked_on():
        remedy = "Name a file in the task, such as output/report.md, and submit it again."
        if seed.status != "complete":
            remedy = f"`awp-celery retry {seed.run_id}` takes it further."
        raise InvalidInput(
            f"Run {seed.run_id} is {seed.status}, and has made no file to refine.", remedy=remedy
        )


def _terms_of(asked: Refining, seed: Facts, plan: list[PlannedIteration]) -> RefineTerms:
    measured = measure(seed, with_files=True)
    # A seed that is itself a trial's run hands on how it was measured, so that its caps are not halved again.
    trial = seed.spec.trial
    yardstick = trial["yardstick"] if trial else seed.budget
    return RefineTerms(
        kind="refine",
        asked_for=asked.seed_id,
        seed=measured,
        plan=plan,
        part=seed.spec.part,
        caps=iteration_caps(yardstick, {**seed.used, "wall_ms": measured["wall_ms"]}),
        yardstick=yardstick,
        weights=trial.get("weights", {}) if trial else {},
    )


def _run_spec_of(
    link: Link, seed: Facts, terms: RefineTerms, given_caps: dict[str, int], warnings: list[str]
) -> RunSpec:
    """The seed's own request, which each iteration inherits, with what belongs to the refinement alone."""
    return replace(
        seed.spec,
        improve=terms,
        queue=link.queue_for_new_run(start_worker=True),
        budget=caps_over_all(terms["caps"], len(terms["plan"]), seed.used["tokens"]) | given_caps,
        given_caps=given_caps,
        needs_prices=seed.needs_prices or "micro_usd" in given_caps,
        # What was private in the seed stays so, although the agent that said so may not be chosen again.
        private=list(seed.private),
        traceparent=checked_traceparent(None),
        warnings=warnings,
        # The rest belong to the seed alone.
        parent=None,
        trial=None,
        lineage=None,
        capped_above=[],
        forked_from=None,
    )


def _delegates_model(seed: Facts, events: Sequence[Event]) -> str | None:
    calls = (event.read(ModelCalled) for event in events if event.kind == Kind.MODEL_CALLED)
    by_delegates = (call for call in calls if kinds.kind_of(seed.steps[call["step"]].spec).is_delegate)
    return next((call["model"] for call in by_delegates), None)


def _doubts_about_models(link: Link, plan: Sequence[PlannedIteration]) -> list[str]:
    names = dict.fromkeys(name for planned in plan for name in planned["models"].values())
    today = datetime.now(UTC).date()
    return [
        " ".join(doubt) for name in names for doubt in named_models.doubts_about(name, link.settings, today)
    ]


def _repeated_effects(logs: Iterable[Sequence[Event]]) -> list[str]:
    """A warning that names the seed's tools which may act outside a run, if it called any."""
    from awp_celery.tools.registry import BUILT_IN  # A client that only submits does not load the tools.

    called = {
        event.read(ToolNamed)["tool"] for log in logs for event in log if event.kind == Kind.TOOL_STARTED
    }
    harmless = {name for name, tool in BUILT_IN.items() if tool.repeatable is True}
    acting = sorted(called - harmless)
    if not acting:
        return []
    return [
        f"The seed called {', '.join(acting)}. Each iteration is a new run, and may do again whatever they did."
    ]
