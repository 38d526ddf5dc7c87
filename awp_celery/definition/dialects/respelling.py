"""Edits that bring another spelling to the key the models read, keeping its line and written name."""

from collections.abc import Iterable
from typing import Any

from awp_celery.definition.models.section import as_names
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath, YamlList, YamlMap, maps_at
from awp_celery.definition.syntax.report import Source

# A dotted pattern for a section, the other spelling within that section, and the key that the models read.
Move = tuple[str, str, str]


def apply_moves(source: Source, moves: Iterable[Move]) -> None:
    for pattern, old, new in moves:
        for path, section in maps_at(source.root, pattern):
            move(source, path, section, old, new)


def move(source: Source, path: KeyPath, section: YamlMap, old: str, new: str) -> None:
    """Move a value from the dotted key `old` to the dotted key `new`, within the section at `path`.

    Nothing happens if `old` is not written. If `new` already has another value, that is reported as an error.
    """
    old_parent, _, old_key = old.rpartition(".")
    origin = next((found for _, found in maps_at(section, old_parent)), None)
    if origin is None or old_key not in origin:
        return
    value = origin.pop(old_key)
    line = origin.lines[old_key]
    if not origin and old_parent in section:
        del section[old_parent]
    if value is None:
        return
    *parents, new_key = new.split(".")
    target: Any = section
    for key in parents:
        if target.get(key) is None:
            target.put(key, YamlMap(), line, spelling="")
        target = target[key]
        if not isinstance(target, YamlMap):
            return  # reported later, as a wrong value
    if target.get(new_key) is None:
        spelling = old if _all_unwritten(section, parents) else old_key
        target.put(new_key, value, line, spelling)
    elif target[new_key] != value:
        place = source.at(*path, *parents, new_key)
        message = f"`{place.key}` and `{old}` on line {line} are the same setting, with different values."
        place.error(rule_names.TWO_SPELLINGS, message, "Keep one of them.")


def _all_unwritten(section: YamlMap, parents: list[str]) -> bool:
    """Whether the author wrote none of these nested maps, so that they add nothing to a key's name."""
    return not parents or section.spellings.get(parents[0]) == ""


def wrap_in_list(section: YamlMap, key: str) -> YamlList:
    """The list at a key, made in place from a single value or from `a, b`. It is empty if the key is absent."""
    value = section.get(key)
    if isinstance(value, YamlList):
        return value
    items = YamlList()
    if value not in (None, ""):
        for item in as_names(value):
            items.put(item, section.lines[key])
    if key in section:
        section[key] = items
    return items


def expand_names(section: YamlMap, key: str, name_key: str) -> None:
    """Read each bare name in a list as a map that holds it under `name_key`."""
    items = wrap_in_list(section, key)
    for index, (item, line) in enumerate(items.entries()):
        if isinstance(item, str | int | float):
            items[index] = YamlMap.of(line, **{name_key: item})
