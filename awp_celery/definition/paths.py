"""Dotted paths into the state, such as `state.planner.topics` or `planner.topics.0`."""

from collections.abc import Mapping
from typing import Any

# What `look_up` gives for a path that leads nowhere. None cannot mean that, since the state may hold None.
MISSING: Any = object()

# No list is long enough for a longer index, and `int` refuses text of thousands of digits.
_MAX_INDEX_DIGITS = 9


def look_up(state: Mapping[str, Any], path: str) -> Any:
    """The value at the path, or MISSING. A leading `state.` is optional."""
    value: Any = state
    for name in _names_in(path):
        if isinstance(value, Mapping) and name in value:
            value = value[name]
        elif isinstance(value, list) and _is_index(name, len(value)):
            value = value[int(name)]
        else:
            return MISSING
    return value


def without_path(state: Mapping[str, Any], path: str) -> dict[str, Any]:
    """A copy of the state that lacks the value at the path. In a list, None takes the value's place."""
    if look_up(state, path) is MISSING:
        return dict(state)
    return dict(_without(state, _names_in(path)))


def _names_in(path: str) -> list[str]:
    return path.removeprefix("state.").split(".")


def _is_index(name: str, length: int) -> bool:
    return name.isdecimal() and len(name) <= _MAX_INDEX_DIGITS and int(name) < length


def _without(value: Any, names: list[str]) -> Any:
    name, *deeper = names
    if isinstance(value, list):
        index = int(name)
        items = list(value)
        items[index] = _without(value[index], deeper) if deeper else None
        return items
    if deeper:
        return {**value, name: _without(value[name], deeper)}
    return {key: item for key, item in value.items() if key != name}
