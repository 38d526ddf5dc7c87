"""Which steps do the same piece of work, and so must not repeat each other's side effects."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Container, Sequence
from itertools import count, takewhile
from typing import Any

# The id of a stand-in's step is that of the step that failed, with this after it.
STAND_IN = "~fallback"
_SECOND_TRY = re.compile(rf"({STAND_IN}|/repair-\d+)$")


def original_of(step_id: str) -> str:
    """The step that this one stands in for or repairs, or else itself."""
    return _SECOND_TRY.sub("", step_id)


def kin_of(step_id: str, known: Container[str]) -> list[str]:
    """Those of the known steps that have the same original as this one."""
    original = original_of(step_id)
    repairs = takewhile(known.__contains__, (f"{original}/repair-{number}" for number in count(1)))
    return [each for each in (original, original + STAND_IN, *repairs) if each in known]


class ItemLabels:
    """Tells which item of a fan-out is which, when a `retry` has changed the list.

    The items of the first list are labelled by their indexes. An item keeps its label wherever it moves.
    """

    def __init__(self) -> None:
        # By an item's value, and which of the equal ones it is.
        self._labels: dict[tuple[bytes, int], int] = {}
        self._latest: list[int] = []
        self._issued = count()

    def of(self, items: Sequence[Any]) -> list[int]:
        """The label of each item of the list as it now stands."""
        keys = _keys_of(items)
        still_there = {self._labels[key] for key in keys if key in self._labels}
        labels: dict[int, None] = {}
        for index, key in enumerate(keys):
            label = self._labels.get(key)
            # A new item in the place of one that is gone may be that one reworded.
            if label is None and index < len(self._latest) and self._latest[index] not in still_there:
                label = self._latest[index]
            if label is None or label in labels:
                label = next(self._issued)
            self._labels[key] = label
            labels[label] = None
        self._latest = list(labels)
        return self._latest


def _keys_of(items: Sequence[Any]) -> list[tuple[bytes, int]]:
    """For each item, a digest of its value and which of the equal items it is."""
    keys = []
    seen = Counter[bytes]()
    for item in items:
        digest = hashlib.sha256(json.dumps(item, sort_keys=True).encode()).digest()[:12]
        seen[digest] += 1
        keys.append((digest, seen[digest]))
    return keys
