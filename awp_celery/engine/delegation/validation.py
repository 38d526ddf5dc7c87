"""Checks of a worker's result that cost nothing, and when a model is asked as well."""

from awp_celery.definition.models.delegation import ModelValidation
from awp_celery.engine.delegation.decisions import is_confidence
from awp_celery.engine.delegation.envelopes import required_fields
from awp_celery.runlog.events import Json


def problems(envelope: Json, result: Json, bad_files: list[Json]) -> list[str]:
    found = []
    if not [name for name in result if name not in ("error", "confidence") and not name.startswith("_")]:
        found.append("Its result holds nothing but an error or a confidence.")
    if missing := [name for name in required_fields(envelope) if name not in result]:
        found.append(f"Its result lacks {', '.join(missing)}.")
    return found + [f"{each['path']} {each['fault']} Have it written again." for each in bad_files]


def less_bad_files(result: Json, bad_files: list[Json]) -> Json:
    critical = sum(each["critical"] for each in bad_files)
    cost = min(0.8, 0.2 * critical) if critical else min(0.3, 0.1 * len(bad_files))
    return {**result, "confidence": round(max(0.0, result["confidence"] - cost), 4)} if cost else result


def wants_model(config: ModelValidation, confidence: float, share_left: float) -> bool:
    return (
        config.enabled
        and confidence <= config.skip_when_confidence_above
        and share_left >= config.skip_when_budget_remaining_below
    )


def with_verdict(result: Json, verdict: Json) -> tuple[Json, list[str]]:
    """The result with the validator's confidence, and what the manager should hear of the verdict."""
    if is_confidence(adjusted := verdict.get("adjusted_confidence")):
        result = {**result, "confidence": adjusted}
    said = " ".join(str(verdict[name]) for name in ("feedback", "suggestion") if verdict.get(name))
    if not verdict["valid"]:
        said = f"The validator rejects it. {said}".strip()
    return result, [said] if said else []
