"""Picks the subtasks of a plan that are large enough for a manager of their own."""

import re
from collections.abc import Sequence

from awp_celery.runlog.events import Json

_KEYWORDS = re.compile(
    r"\b(comprehensive|multi-step|end-to-end|pipeline|in-depth|research|investigate|integrate|iterate|architecture)\b"
)
_LIST_ITEM = re.compile(r"^[ \t]*(?:[-*•]|\d+[.)])\s|\(\d+\)", re.MULTILINE)


def score(subtask: Json) -> int:
    text = subtask["description"].lower()
    words, keywords, items = (
        len(text.split()),
        len(set(_KEYWORDS.findall(text))),
        len(_LIST_ITEM.findall(text)),
    )
    points = [words >= 40, words >= 80, keywords >= 1, keywords >= 3, items >= 2, items >= 3]
    return sum([*points, subtask.get("priority") == "high" and words >= 25, not subtask.get("dependencies")])


def large_subtasks(subtasks: Sequence[Json]) -> list[str]:
    """Their ids, largest first. A subtask that names its own strategy keeps it."""
    scores = {each["id"]: score(each) for each in subtasks if "delegation_strategy" not in each}
    broad = sum(points >= 2 for points in scores.values()) >= 3
    large = [name for name, points in scores.items() if points + 2 * broad >= 3]
    return sorted(large, key=lambda name: -scores[name])[: len(subtasks) // 2 + 1]
