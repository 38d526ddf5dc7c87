"""Reads the models that a caller gives for a refinement, and plans those of each iteration."""

import re
from collections.abc import Mapping

from awp_celery.engine.improve.refine_rules import tiers_for
from awp_celery.errors import InvalidInput
from awp_celery.runlog.improvement import PlannedIteration, Tier

# What follows a colon within one model's name: Ollama's sizes and tags, OpenRouter's variants, Bedrock's versions.
_TAG = re.compile(r"\d[\w.-]*|latest|free|nitro|floor|online|thinking|extended|exacto|beta")
_ROLES = ("manager", "worker")


def read_tier(tier: Tier, text: str) -> dict[str, str]:
    """The models by role in `MANAGER:WORKER` or `MANAGER,WORKER`. An empty side is left out."""
    sides = text.split(",") if "," in text else _cut_at_colons(text)
    # Any word can be a tag at Ollama, so `ollama/phi:mini` may be one name or two.
    may_be_one_name = "," not in text and re.fullmatch(r"ollama/[^:]+:[^:/]+", text) and len(sides) > 1
    if len(sides) > len(_ROLES) or may_be_one_name:
        raise InvalidInput(
            f"It is not clear where the manager's model ends in the {tier} tier, {text!r}.",
            remedy="Put one comma between the two, as in ollama/phi:mini,ollama/qwen3:8b. Either may be empty.",
        )
    return {role: name.strip() for role, name in zip(_ROLES, sides, strict=False) if name.strip()}


def _cut_at_colons(text: str) -> list[str]:
    names: list[str] = []
    for piece in text.split(":"):
        if names and names[-1] and _TAG.fullmatch(piece):
            names[-1] += f":{piece}"
        else:
            names.append(piece)
    return names


def plan_models(
    count: int,
    of_seed: Mapping[str, str],
    chosen: Mapping[str, str],
    tiers: Mapping[Tier, str],
    seeds_worker: str | None,
) -> tuple[list[PlannedIteration], list[str]]:
    """The models of each iteration, and a warning for each choice that has no effect.

    `of_seed` and `chosen` hold models by role. `seeds_worker` is the model that the seed's delegates called.
    """

    def with_seeds(models: Mapping[str, str]) -> dict[str, str]:
        # Delegates for whom nothing names a model follow their manager, and must not follow it to another.
        kept = {"worker": seeds_worker} if seeds_worker and "manager" in models else {}
        return {**kept, **of_seed, **models}

    if not tiers:
        return [PlannedIteration(tier=None, models=with_seeds(chosen)) for _ in range(count)], []
    by_tier = {tier: read_tier(tier, text) for tier, text in tiers.items()}
    used = tiers_for(count)
    warnings = [
        f"The {tier} tier is not used, since the iterations are only these: {', '.join(used)}."
        for tier in tiers
        if tier not in used
    ]
    warnings += [
        f"The {role}'s model {name} is not used, since a tier is given." for role, name in chosen.items()
    ]
    return [PlannedIteration(tier=tier, models=with_seeds(by_tier.get(tier, {}))) for tier in used], warnings
