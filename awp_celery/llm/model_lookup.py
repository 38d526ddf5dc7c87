"""Finds a model's facts from its name, however a host spells it: in the table, and then in the operator's `models`."""

import functools
import re
from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.definition.syntax.problems import suggest
from awp_celery.llm.facts import ModelFacts, PictureCost
from awp_celery.llm.model_table import FAMILIES, MODELS
from awp_celery.llm.types import ModelError
from awp_celery.settings import ModelOverride

# Bedrock writes `us.anthropic.claude-opus-5-5-v1:0`.
_BEDROCK_VENDOR = re.compile(r"^(?:[a-z-]+\.)?(?:anthropic|openai|xai|qwen|nvidia)\.")
# What a snapshot or an alias adds to the name of its model.
_RELEASE = re.compile(r"(?:-\d{4}-\d\d-\d\d|[-@]\d{8}|-\d{4}|-latest)?(?:-v\d)?$")
_NOTHING_KNOWN = ModelFacts()


def facts_of(model: str, overrides: Mapping[str, ModelOverride], *, is_local: bool = False) -> ModelFacts:
    """The facts of a model, named as the workflow names it. Raises ModelError if it is `like` an unknown one.

    The context of a model that `is_local` is set by its server, so only the operator can give it.
    """
    like = None
    changes: dict[str, Any] = {}
    for override in _overrides_for(model, overrides):
        like = override.like or like
        changes |= override.model_dump(exclude_unset=True, exclude={"like"})
    facts = _like(like, model) if like else _from_table(model) or _NOTHING_KNOWN
    if picture_tokens := changes.pop("picture_cost", None):
        changes["picture_cost"] = PictureCost(base=picture_tokens, most=picture_tokens)
    if is_local:
        changes.setdefault("context", None)
    return replace(facts, **changes) if changes else facts


def _overrides_for(model: str, overrides: Mapping[str, ModelOverride]) -> list[ModelOverride]:
    """The operator's entries for a model, from the least particular: patterns, its bare name, and its whole name."""
    whole = model.lower()
    bare = whole.rpartition("/")[2]
    bare_spellings = {_dashed(bare), _RELEASE.sub("", _plain_name(model), count=1)} if overrides else set()
    by_pattern, by_bare_name, by_whole_name = [], [], []
    for key, override in overrides.items():
        if key.lower() == whole:
            by_whole_name.append(override)
        elif _dashed(key.lower()) in bare_spellings:
            by_bare_name.append(override)
        elif fnmatchcase(whole, key.lower()):
            by_pattern.append(override)
    return by_pattern + by_bare_name + by_whole_name


def _like(known: str, model: str) -> ModelFacts:
    if facts := _from_table(known):
        return facts
    remedy = suggest(known, list(MODELS), "Name a model of a known family, or give its facts one by one.")
    raise ModelError(
        "not_configured",
        f"The setting models (AWP_MODELS) says that {model!r} is like {known!r}, which is not known. {remedy}",
    )


@functools.lru_cache(maxsize=512)
def _from_table(model: str) -> ModelFacts | None:
    """A name's own row, else the row that it is a variant of, else its family's. Only its own gives a last day."""
    rows = _rows()
    name = _plain_name(model)
    for spelling in (name, _RELEASE.sub("", name, count=1)):
        if spelling in rows:
            return rows[spelling]
    # Words after a listed name make a variant of it, as in gpt-6-astra-law. A number makes another version.
    variant_of = [
        listed for listed in rows if re.match(r"-[a-z]", name[len(listed) :]) and name.startswith(listed)
    ]
    if variant_of:
        return _without_end(rows[max(variant_of, key=len)])
    for pattern, facts in FAMILIES.items():
        if re.match(pattern, name):
            return _without_end(facts)
    return None


@functools.cache
def _rows() -> dict[str, ModelFacts]:
    return {_dashed(name): facts for name, facts in MODELS.items()}


def _plain_name(model: str) -> str:
    """The name without what a host or a fine-tune adds: `openai/gpt-6.1-terra:nitro` gives `gpt-6-1-terra`."""
    name = model.lower().rpartition("/")[2].removeprefix("ft:")
    name = _BEDROCK_VENDOR.sub("", name)
    return _dashed(name.partition(":")[0])


def _dashed(name: str) -> str:
    """Anthropic writes a version as 5-5, and OpenRouter as 5.5."""
    return name.replace(".", "-")


def _without_end(facts: ModelFacts) -> ModelFacts:
    return replace(facts, last_day=None, successor=None)
