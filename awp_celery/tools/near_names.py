"""Tells which tool a pattern that matches none was probably meant for."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher
from fnmatch import fnmatchcase

# This is low enough for two swapped letters in a word of three.
_LEAST_LIKENESS = 0.65
_SHORTEST_STEM = 3
_LONGEST_COMPARED = 200


def nearly_names(pattern: str, tool: str) -> bool:
    """Whether the pattern looks like a misspelling of the tool's name.

    Namespace and action are compared apart, or a long namespace would make all of its tools alike.
    """
    if _letters(pattern) == _letters(tool):
        return True
    namespace, _, action = tool.partition(".")
    wanted_namespace, dot, wanted_action = pattern[:_LONGEST_COMPARED].partition(".")
    if not dot:
        return _is_like(wanted_namespace, action) or _is_like(wanted_namespace, namespace)
    return _is_like(wanted_namespace, namespace) and _is_like(wanted_action, action)


def nearest(pattern: str, tools: Iterable[str]) -> str | None:
    """The tool that the pattern comes closest to, among those that it nearly names."""

    def likeness(tool: str) -> float:
        return SequenceMatcher(None, pattern[:_LONGEST_COMPARED], tool).ratio()

    near = sorted(tool for tool in tools if nearly_names(pattern, tool))
    return max(near, key=likeness, default=None)


def _is_like(written: str, real: str) -> bool:
    """Whether a part of a pattern matches the part of a real name, holds it, lies in it, or is spelt much like it."""
    if fnmatchcase(real.lower(), written.lower()):
        return True
    wanted = _letters(written)
    found = _letters(real)
    if written.endswith("*"):
        found = found[: len(wanted)]
    shorter, longer = sorted((wanted, found), key=len)
    if len(shorter) >= _SHORTEST_STEM and shorter in longer:
        return True
    return bool(shorter) and SequenceMatcher(None, wanted, found).ratio() >= _LEAST_LIKENESS


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
