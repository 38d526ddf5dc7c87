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
