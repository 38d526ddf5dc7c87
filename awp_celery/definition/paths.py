"""Dotted paths into the state, such as `state.planner.topics` or `planner.topics.0`."""

from collections.abc import Mapping
from typing import Any

MISSING: Any = object()


def look_up(state: Mapping[str, Any], path: str) -> Any:
    value: Any = state
    for name in path.removeprefix("state.").split("."):
        if isinstance(value, Mapping) and name in value:
            value = value[name]
        elif isinstance(value, list) and name.isdecimal() and len(name) < 10 and int(name) < len(value):
            value = value[int(name)]
        else:
            return MISSING
    return value


def without_path(state: Mapping[str, Any], path: str) -> dict[str, Any]:
    """A copy that lacks the value at the path. In a list, None takes its place."""
    if look_up(state, path) is MISSING:
        return dict(state)
    return dict(_without(state, path.removeprefix("state.").split(".")))


def _without(value: Any, names: list[str]) -> Any:
    name, deeper = names[0], names[1:]
    if isinstance(value, list):
        index = int(name)
        return [*value[:index], _without(value[index], deeper) if deeper else None, *value[index + 1 :]]
    if deeper:
        return {**value, name: _without(value[name], deeper)}
    return {key: item for key, item in value.items() if key != name}
