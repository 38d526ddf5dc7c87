"""Which envelopes become child runs with a manager of their own, and how much of the budget each gets."""

import math
from collections.abc import Mapping, Sequence

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.decisions import BUDGET_FRACTIONS, clamped
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.loop_inputs import Envelope, SubmanagerTerms

# A submanager needs one turn to delegate and one to complete.
_LEAST_TURNS = 2
# Unless its manager says otherwise, one submanager gets this much of the free budget, and those of a round this much.
_USUAL_FRACTION = 0.3
_MOST_FOR_ALL = 0.8


def promote(
    facts: Facts,
    config: DelegationLoop,
    envelopes: Sequence[Envelope],
    free: Mapping[str, int],
    parent_digest: str | None,
) -> tuple[list[Envelope], list[str]]:
    """The envelopes, with terms for each that becomes a submanager, and a note for each that asked in vain.

    `free` holds the turns and the delegates that are left, which the loop counts ahead of the log.
    """
    asked = [envelope for envelope in envelopes if envelope.get("as_submanager")]
    refusals = {envelope["worker_id"]: _refusal(config, facts.spec.depth, envelope) for envelope in asked}
    allowed = [envelope for envelope in asked if not refusals[envelope["worker_id"]]]
    fractions = [_fraction(envelope, len(allowed)) for envelope in allowed]
    shares = _shares({**facts.unused(), **free}, fractions)

    terms: dict[str, SubmanagerTerms] = {}
    for envelope, fraction, share in zip(allowed, fractions, shares, strict=True):
        name = envelope["worker_id"]
        if share.get("loops", 1) < 1:
            refusals[name] = "no turn is left for it (max_loops)"
            continue
        forbidden = [*config.forbidden_inheritance_keys, *envelope.get("forbidden_inheritance_keys", ())]
        terms[name] = SubmanagerTerms(
            share=share,
            fraction=fraction,
            inherit=list(envelope.get("inherited_state_keys", ())),
            withhold=[*forbidden, "_digest_sha"],
            parent_digest=parent_digest,
        )

    promoted: list[Envelope] = []
    for envelope in envelopes:
        if own_terms := terms.get(envelope["worker_id"]):
            promoted.append({**envelope, "submanager": own_terms})
        else:
            promoted.append(envelope)
    notes = [f"{name} ran as a plain worker: {why}." for name, why in refusals.items() if why]
    return promoted, notes


def _refusal(config: DelegationLoop, depth: int, envelope: Envelope) -> str | None:
    """Why the envelope cannot become a submanager, or None if it can."""
    budget = config.budget
    if depth >= budget.max_depth:
        return f"this loop is at max_depth ({budget.max_depth})"
    if not (budget.max_concurrent_submanagers and budget.max_total_submanagers_per_run):
        return "the budget allows no submanagers"
    if envelope.get("required_tool_invocations"):
        return "a submanager cannot have required_tool_invocations"
    return None


def _fraction(envelope: Envelope, submanagers: int) -> float:
    asked = envelope.get("submanager_budget_fraction")
    if isinstance(asked, int | float):
        return clamped(asked, BUDGET_FRACTIONS)
    return min(_USUAL_FRACTION, _MOST_FOR_ALL / submanagers)


def _shares(free: Mapping[str, int], fractions: Sequence[float]) -> list[dict[str, int]]:
    """Each submanager's caps. They run at the same time, so each gets all of the time that is left."""
    spendable = dict(free)
    if spendable.get("loops", 0) > _LEAST_TURNS:
        spendable["loops"] -= 1  # This manager needs a turn in which to read the results.
    wall_ms = spendable.pop("wall_ms", None)
    shares = split(spendable, fractions)
    if wall_ms is not None:
        for share in shares:
            share["wall_ms"] = wall_ms
    return shares


def split(free: Mapping[str, int], fractions: Sequence[float]) -> list[dict[str, int]]:
    """A share of each free resource for each fraction. Shares round up, and together never pass what is free."""
    left = dict(free)
    shares = []
    for fraction in fractions:
        share = {}
        for resource, amount in free.items():
            wanted = math.ceil(round(amount * fraction, 6))
            if resource == "loops":
                wanted = max(wanted, _LEAST_TURNS)
            share[resource] = max(0, min(left[resource], wanted))
            left[resource] -= share[resource]
        shares.append(share)
    return shares


def result_of(facts: Facts, step_id: str, outcome: Outcome) -> Json:
    """A delegate's result as the state holds it. A submanager's also lists the files that its child run brought."""
    result: Json = outcome.as_state()
    step = facts.steps.get(step_id)
    if step is None or not step.children:
        return result
    return {**result, "_merged_files": facts.files.written_by(step_id)}
