"""`{{workflow.x}}` and `{{settings.x}}` in a manifest's values."""

import json
import re
from collections.abc import Iterator
from typing import Any

from awp_celery.definition.syntax.document import WrittenFloat, WrittenInt, YamlList, YamlMap, clone, plain
from awp_celery.definition.syntax.report import Source
from awp_celery.limits import Limits

_PLACEHOLDER = re.compile(r"\{\{\s*((?:workflow|settings)(?:\.[\w-]+)+)\s*\}\}")


def fill_templates(source: Source, limits: Limits) -> None:
    """Replace each placeholder once. A whole value keeps its target's type; an unknown name stays."""
    filler = _Filler(source)
    # Nothing is written until all is read, so that no replacement sees another.
    filled = [(parent, key, filler.fill(parent[key])) for parent, key in _templates(source.root)]
    for parent, key, value in filled:
        parent[key] = value
    if filled:
        limits.check_depth(source.root, f"{source.name}, with its templates filled,")


def _templates(container: YamlMap | YamlList) -> Iterator[tuple[Any, str | int]]:
    for key, value in container.items() if isinstance(container, YamlMap) else enumerate(container):
        if isinstance(value, YamlMap | YamlList):
            yield from _templates(value)
        elif isinstance(value, str) and "{{" in value:
            yield container, key


class _Filler:
    def __init__(self, source: Source) -> None:
        self._source = source

    def fill(self, text: str) -> Any:
        if whole := _PLACEHOLDER.fullmatch(text):
            self._replacement(whole)
            target = self._target(whole[1])
            return text if target is None else clone(target)
        return _PLACEHOLDER.sub(self._replacement, text)

    def _target(self, name: str) -> Any:
        value: Any = self._source.root
        for key in (f"workflow.{name}" if name.startswith("settings") else name).split("."):
            value = value.get(key) if isinstance(value, YamlMap) else None
        return value

    def _replacement(self, placeholder: re.Match[str]) -> str:
        match target := self._target(placeholder[1]):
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
