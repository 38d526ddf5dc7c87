"""Which steps do the same piece of work, and so must not repeat each other's side effects."""

import re
from collections.abc import Container
from itertools import count, takewhile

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
