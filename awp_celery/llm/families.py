"""Finds the listed models that an unlisted one is most like, by its name, so that it can be given their price."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# These say which release of a model it is, not which kind.
_RELEASE_WORDS = {"latest", "preview", "exp", "v"}
# Lines whose every member is a paid, hosted model, so that even a new kind of them has a family.
_LINES = ("claude", "gpt", "gemini", "grok")


class _Kind(NamedTuple):
    """What a model's name says of it, apart from its version."""

    vendor: str
    words: list[str]


def family_of(model: str, listed: Sequence[str]) -> tuple[str, set[str]]:
    """The name of the model's family, and its listed members. Both are empty if it has no family.

    The family is the models that differ from it only in version, or else its whole line.
    """
    vendor, words = _kind(model)
    # A colon marks a fine-tune or a variant, which has prices of its own.
    if not words or ":" in model:
        return "", set()
    kinds = {name: _kind(name) for name in listed if ":" not in name}
    of_vendor = {name: kind.words for name, kind in kinds.items() if kind.vendor == vendor}

    other_versions = {name for name, its_words in of_vendor.items() if set(its_words) == set(words)}
    if other_versions:
        return "-".join(words), other_versions

    line = words[0]
    has_open_weights = "oss" in words or any(word[0].isdigit() for word in words)
    if line not in _LINES or has_open_weights:
        return "", set()
    return line, {name for name, its_words in of_vendor.items() if its_words[:1] == [line]}


def _kind(model: str) -> _Kind:
    """Split a name into its vendor and its words, less its numbers. A size such as 70b counts as a word."""
    vendor, _, name = model.lower().rpartition("/")
    words = re.findall(r"\d+b\b|[a-z]+", name)
    return _Kind(vendor, [word for word in words if word not in _RELEASE_WORDS])
