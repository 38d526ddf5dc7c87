"""Small readings of values that a model wrote."""

import json
from typing import Any, TypeGuard

_CUT = "\n[...]\n"
_ENCODER = json.JSONEncoder(ensure_ascii=False)


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else _ENCODER.encode(value)


def encodable(text: str) -> str:
    """The text without any half of a surrogate pair. JSON can hold one, but it can be neither stored nor sent."""
    return text.encode(errors="replace").decode()


def storable(value: Any) -> Any:
    """The value without the NaN, infinity and lone surrogates that Python's JSON lets through."""
    return json.loads(encodable(json.dumps(value, ensure_ascii=False)), parse_constant=lambda _: None)


def start_of(text: str, most: int) -> str:
    """The text, or else its start and a note, so that a model does not take our cut for a fault of the text."""
    if len(text) <= most:
        return text
    return f"{text[:most]}\n(The rest is not shown. The whole has {len(text):,} characters.)"


def cut_middle(text: str, most: int) -> str:
    if len(text) <= most:
        return text
    half = max(1, (most - len(_CUT)) // 2)
    return text[:half] + _CUT + text[-half:]
