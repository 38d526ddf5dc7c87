"""An event's outline: its data without the large values, which stay unread until something shows them.

A fold of outlines knows all about a run but what its agents and its caller wrote. Each such value is an `Unread`, which
the fold hands on like any other. Whoever shows one passes it through `values_of` first, or its event through `whole`.
"""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

from awp_celery.json_object import Json
from awp_celery.runlog.artifacts import NAMES
from awp_celery.runlog.events import Event

Path = Sequence[str]
# Gives the whole JSON text of some events of one run, by the digest of each.
Fetch = Callable[[Collection[str]], Mapping[str, bytes]]

# Where events hold values that a fold does not look into. `*` stands for every entry.
_PLACES: Json = {
    **dict.fromkeys(("output", "raw", "evidence", "value", "payload", "text", "digest", "task", "defects")),
    "state": "*",
    "extra_state": "*",
    "prompts": {name: {"text": None} for name in NAMES},
    "spec": {"input": None},
    "outcome": {"output": None, "raw": None, "evidence": None, "extra_state": "*"},
}
_LONGEST_KEPT_CHARS = 200
# Every view of a run shows its task, and reading that would bring along the state that the run was given.
_LONGEST_KEPT_TASK_CHARS = 64 * 1024


class Outline(TypedDict):
    """An outline as it is stored."""

    # This has None in place of each value that is left out.
    data: Json
    unread: list[Path]


@dataclass(slots=True)
class Apart:
    """The whole data of an event, which is read at most once."""

    digest: str
    fetch: Fetch
    data: Json | None = None
    # The bytes of its text, once that is read.
    size: int = 0


@dataclass(frozen=True, slots=True)
class Unread:
    """Stands for a value that an outline leaves out. That value is never empty."""

    apart: Apart
    path: Path
    # What is to be made of the value once it is read.
    then: Callable[[Any], Any] | None = None


def outline_of(data: Mapping[str, Any]) -> Outline | None:
    """The outline of an event's data, or None if it would leave nothing out."""
    unread: list[Path] = []

    def outlined(value: Any, places: Any, path: Path) -> Any:
        if places is None and _is_large(value, path):
            unread.append(path)
            return None
        if places is None or not isinstance(value, Mapping):
            return value
        within = dict.fromkeys(value) if places == "*" else places
        return {
            name: outlined(each, within[name], (*path, name)) if name in within else each
            for name, each in value.items()
        }

    kept = outlined(data, _PLACES, ())
    return {"data": kept, "unread": unread} if unread else None


def with_unread(outline: Outline, apart: Apart) -> Json:
    """The data of an outline, with an `Unread` in each place that it leaves out."""
    data = outline["data"]
    for path in outline["unread"]:
        _at(data, path[:-1])[path[-1]] = Unread(apart, path)
    return data


def values_of(values: Iterable[Any]) -> list[Any]:
    """These values of one run, each `Unread` among them read. They are fetched together."""
    listed = list(values)
    _read([each.apart for each in listed if isinstance(each, Unread)])
    return [_value_of(each) if isinstance(each, Unread) else each for each in listed]


def whole(events: Sequence[Event]) -> list[Event]:
    """These events of one run with nothing left out."""
    _read([event.apart for event in events if event.apart])
    return list(_filled(events))


def _filled(events: Sequence[Event]) -> Iterator[Event]:
    for event in events:
        data = event.apart and event.apart.data
        yield replace(event, data=data, apart=None) if data else event


def _read(aparts: list[Apart]) -> None:
    # Several values may lie in one event, whose text is decoded once.
    if unread := list({id(apart): apart for apart in aparts if apart.data is None}.values()):
        found = unread[0].fetch({apart.digest for apart in unread})
        for apart in unread:
            text = found[apart.digest]
            apart.data, apart.size = json.loads(text), len(text)


def _value_of(unread: Unread) -> Any:
    value = _at(unread.apart.data, unread.path)
    return unread.then(value) if unread.then else value


def _at(data: Any, path: Path) -> Any:
    for name in path:
        data = data[name]
    return data


def _is_large(value: Any, path: Path) -> bool:
    """Whether a value may be large. A list or an object is not measured, which would mean encoding it again."""
    if isinstance(value, str):
        return len(value) > (_LONGEST_KEPT_TASK_CHARS if path == ("task",) else _LONGEST_KEPT_CHARS)
    return isinstance(value, list | tuple | Mapping) and bool(value)
