"""Which steps do the same piece of work, and so must not repeat each other's side effects."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Container, Sequence
from itertools import count, takewhile
from typing import Any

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
    """Tells which item of a fan-out is which, when a `retry` has changed the list. The first list's are its indexes."""

    def __init__(self) -> None:
        # By an item's value, and which of the equal ones it is.
        self._labels: dict[tuple[bytes, int], int] = {}
        self._latest: list[int] = []
        self._issued = count()

    def of(self, items: Sequence[Any]) -> list[int]:
        keys, seen = [], Counter[bytes]()
        for item in items:
            digest = hashlib.sha256(json.dumps(item, sort_keys=True).encode()).digest()[:12]
            seen[digest] += 1
            keys.append((digest, seen[digest]))
        kept = {self._labels[key] for key in keys if key in self._labels}
        labels: dict[int, None] = {}
        for index, key in enumerate(keys):
            label = self._labels.get(key)
            if label is None and index < len(self._latest) and self._latest[index] not in kept:
                label = self._latest[
                    index
                ]  # It has taken the place of one that is gone, so it may be that reworded.
            if label is None or label in labels:
                label = next(self._issued)
            self._labels[key], labels[label] = label, None
        self._latest = list(labels)
        return self._latest
