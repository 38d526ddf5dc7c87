"""Which listed models a new one is most like, by its name."""

import re
from collections.abc import Sequence

# These say which release of a model it is, not which kind.
_RELEASE_WORDS = {"latest", "preview", "exp", "v"}
# Lines whose every member is a paid, hosted model, so that even a new kind of them has a family.
_LINES = ("claude", "gpt", "gemini", "grok")


def family_of(model: str, listed: Sequence[str]) -> tuple[str, set[str]]:
    """The family's name and its listed members: those that differ only in version, else the whole line."""
    vendor, words = _kind(model)
    if not words or ":" in model:  # a fine-tune or a variant, which has prices of its own
        return "", set()
    kinds = {name: _kind(name) for name in listed if ":" not in name}
    if same := {name for name, kind in kinds.items() if (kind[0], set(kind[1])) == (vendor, set(words))}:
        return "-".join(words), same
    has_open_weights = "oss" in words or any(word[0].isdigit() for word in words)
    if words[0] not in _LINES or has_open_weights:
        return "", set()
    return words[0], {name for name, kind in kinds.items() if (kind[0], kind[1][:1]) == (vendor, words[:1])}


def _kind(model: str) -> tuple[str, list[str]]:
    """The vendor, and the words of the name less its numbers. A size such as 70b is a word."""
    vendor, _, name = model.lower().rpartition("/")
    words = re.findall(r"\d+b\b|[a-z]+", name)
    return vendor, [word for word in words if word not in _RELEASE_WORDS]
