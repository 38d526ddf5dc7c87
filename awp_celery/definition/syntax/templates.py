"""Fills the placeholders `{{workflow.x}}` and `{{settings.x}}` in a manifest's values."""

import json
import re
from collections.abc import Iterator
from typing import Any

from awp_celery.definition.syntax.document import WrittenFloat, WrittenInt, YamlList, YamlMap, clone, plain
from awp_celery.definition.syntax.report import Source
from awp_celery.limits import Limits

_PLACEHOLDER = re.compile(r"\{\{\s*((?:workflow|settings)(?:\.[\w-]+)+)\s*\}\}")


def fill_templates(source: Source, limits: Limits) -> None:
    """Replace each placeholder in the document, once.

    A placeholder that is a whole value keeps the type of what it names. One that names nothing stays as it is.
    """
    filler = _Filler(source)
    # Nothing is written until all is read, so that no replacement sees another.
    filled = [(parent, key, filler.fill(parent[key])) for parent, key in _templates(source.root)]
    for parent, key, value in filled:
        parent[key] = value
    if filled:
        limits.check_depth(source.root, f"{source.name}, with its templates filled,")


def _templates(container: YamlMap | YamlList) -> Iterator[tuple[Any, str | int]]:
    """Each text that may hold a placeholder, given as its map or list and its key there."""
    entries = container.items() if isinstance(container, YamlMap) else enumerate(container)
    for key, value in entries:
        if isinstance(value, YamlMap | YamlList):
            yield from _templates(value)
        elif isinstance(value, str) and "{{" in value:
            yield container, key


class _Filler:
    """Looks placeholders up in one manifest, and counts what they add against the size limit."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def fill(self, text: str) -> Any:
        if whole := _PLACEHOLDER.fullmatch(text):
            self._replacement(whole)  # called only to count the size of what is added
            target = self._target(whole[1])
            return text if target is None else clone(target)
        return _PLACEHOLDER.sub(self._replacement, text)

    def _target(self, name: str) -> Any:
        """The value that a placeholder names, or None. `settings` is short for `workflow.settings`."""
        if name.startswith("settings"):
            name = f"workflow.{name}"
        value: Any = self._source.root
        for key in name.split("."):
            value = value.get(key) if isinstance(value, YamlMap) else None
        return value

    def _replacement(self, placeholder: re.Match[str]) -> str:
        target = self._target(placeholder[1])
        match target:
            case None:
                return placeholder[0]
            case WrittenFloat() | WrittenInt():
                text = target.written
            case dict() | list():
                text = json.dumps(plain(target), ensure_ascii=False)
            case _:
                text = str(target)
        self._source.report.tally.add("yaml_bytes", len(text), f"What templates add to {self._source.name}")
        return text
