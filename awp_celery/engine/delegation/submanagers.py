"""Which envelopes become child runs, and how much of the budget each gets."""

import math
from collections.abc import Mapping

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.fold import Facts

# One turn to delegate and one to complete.
_LEAST_LOOPS = 2


def default_fraction(submanagers: int) -> float:
    return min(0.3, 0.8 / submanagers)


def split(free: Mapping[str, int], fractions: list[float]) -> list[dict[str, int]]:
    """Shares round up, and together never pass what is free."""
    left, shares = dict(free), []
    for fraction in fractions:
        share = {}
        for resource, amount in free.items():
            wanted = math.ceil(round(amount * fraction, 6))
            share[resource] = max(
                0, min(left[resource], max(wanted, _LEAST_LOOPS if resource == "loops" else 0))
            )
            left[resource] -= share[resource]
        shares.append(share)
    return shares


def promote(
    flow: Flow,
    config: DelegationLoop,
    envelopes: list[Json],
    free: Mapping[str, int],
    parent_digest: str | None,
) -> tuple[list[Json], list[str]]:
    """The envelopes, with terms under "submanager" for those that become one, and notes for the manager."""
    facts = flow.facts
    asked = [envelope for envelope in envelopes if envelope.get("as_submanager")]
    refusals = {envelope["worker_id"]: _refusal(config, facts.spec.depth, envelope) for envelope in asked}
    asked = [envelope for envelope in asked if not refusals[envelope["worker_id"]]]
    spendable = {**facts.unused(), **free}
    if "loops" in spendable and spendable["loops"] > _LEAST_LOOPS:
        spendable["loops"] -= 1  # so that this manager has a turn in which to read the results
    wall = {"wall_ms": spendable.pop("wall_ms")} if "wall_ms" in spendable else {}
    terms = {}
    for envelope, share in zip(
        asked, split(spendable, [_fraction(each, len(asked)) for each in asked]), strict=True
    ):
        if share.get("loops", 1) < 1:
            refusals[envelope["worker_id"]] = "no turn is left for it (max_loops)"
            continue
        withheld = [
            *config.forbidden_inheritance_keys,
            *envelope.get("forbidden_inheritance_keys", ()),
            "_digest_sha",
        ]
        terms[envelope["worker_id"]] = {
            "share": share | wall,
            "fraction": _fraction(envelope, len(asked)),
            "inherit": list(envelope.get("inherited_state_keys", ())),
            "withhold": withheld,
            "parent_digest": parent_digest,
        }
    promoted = [
        {**each, "submanager": terms[each["worker_id"]]} if each["worker_id"] in terms else each
        for each in envelopes
    ]
    return promoted, [f"{name} ran as a plain worker: {why}." for name, why in refusals.items() if why]


def result_of(facts: Facts, step_id: str, outcome: Outcome) -> Json:
    result: Json = outcome.as_state()
    if not (step_id in facts.steps and facts.steps[step_id].children):
        return result
    return {**result, "_merged_files": facts.files.written_by(step_id)}


def _fraction(envelope: Json, submanagers: int) -> float:
    own = envelope.get("submanager_budget_fraction")
    return min(max(own, 0.05), 0.95) if isinstance(own, int | float) else default_fraction(submanagers)


def _refusal(config: DelegationLoop, depth: int, envelope: Json) -> str | None:
    budget = config.budget
    if depth >= budget.max_depth:
        return f"this loop is at max_depth ({budget.max_depth})"
    if not (budget.max_concurrent_submanagers and budget.max_total_submanagers_per_run):
        return "the budget allows no submanagers"
    return (
        "a submanager cannot have required_tool_invocations"
        if envelope.get("required_tool_invocations")
        else None
    )
