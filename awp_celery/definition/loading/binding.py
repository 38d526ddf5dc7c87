"""Turning a document into models, with every wrong value and unknown key reported at its line.

Sections are built from the inside out. A wrong value gives way to its default, so the rules that
come later can still be checked.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import ValidationError

from awp_celery.definition.checks.inert_keys import has_no_effect
from awp_celery.definition.models.section import Section
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath, YamlList, YamlMap, plain
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.report import Source, is_below

S = TypeVar("S", bound=Section)

_FREE_FORM = frozenset({("state", "initial"), ("state", "auto_inject")})
_EXPECTED = {
    "bool": "true or false",
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "string": "text",
    "tuple": "a list",
    "dict": "a map of keys",
}
_SHOWN_CHARS = 60


@dataclass(frozen=True)
class _Shape:
    """What a key holds: a plain value, or one, a list or a map of sections."""

    kind: Literal["value", "text", "section", "value_or_section", "list", "map"]
    section: type[Section] = Section


def bind(model: type[S], source: Source) -> S:
    """The model of a whole file. A required value that is missing or wrong is left as ""."""
    return _Binder(model, source).section(model, source.root, ())


@cache
def _shapes(model: type[Section]) -> dict[str, _Shape]:
    return {name: _shape(field.annotation) for name, field in model.model_fields.items()}


def _shape(annotation: Any) -> _Shape:
    if _holds_only_text(annotation):
        return _Shape("text")
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and not get_origin(candidate) and issubclass(candidate, Section):
            if get_origin(annotation) is tuple:
                return _Shape("list", candidate)
            if get_origin(annotation) is not dict and {*get_args(annotation)} - {candidate, type(None)}:
                return _Shape("value_or_section", candidate)
            return _Shape("map" if get_origin(annotation) is dict else "section", candidate)
    return _Shape("value")


def _holds_only_text(annotation: Any) -> bool:
    parts = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return all(map(_holds_only_text, parts)) if parts else annotation in (str, type(None), ...)


@cache
def _required(model: type[Section]) -> tuple[str, ...]:
    return tuple(name for name, field in model.model_fields.items() if field.is_required())


class _Binder:
    def __init__(self, file: type[Section], source: Source) -> None:
        self._file = file
        self._source = source

    def section(self, model: type[S], written: YamlMap, path: KeyPath) -> S:
        shapes = _shapes(model)
        values: dict[str, Any] = {}
        for key, value in written.items():
            if key not in shapes:
                self._unknown_key(model, (*path, key))
            elif value is not None and (built := self._build(shapes[key], value, (*path, key))) is not None:
                values[key] = built
        for key in _required(model):
            if written.get(key) in (None, ""):
                place = self._source.at(*path, key)
                self._refuse((*path, key), rule_names.REQUIRED_KEY, f"`{place.key}` is missing.", "Add it.")
        try:
            return model.model_validate({**_blanks(model), **values})
        except ValidationError as error:
            # A union gives one error for each of its members.
            for detail in {_place(detail, written): detail for detail in reversed(error.errors())}.values():
                self._wrong_value(detail, written, path)
                values.pop(str(detail["loc"][0]), None)
        return model.model_validate({**_blanks(model), **values})

    def _build(self, shape: _Shape, value: Any, path: KeyPath) -> Any:
        if shape.kind == "text":
            return plain(value, "text")
        if shape.kind == "value_or_section" and isinstance(value, YamlMap):
            return self.section(shape.section, value, path)
        if shape.kind in ("value", "value_or_section"):
            return plain(value, "data" if path in _FREE_FORM else "anything")
        if shape.kind == "list":
            return self._list(shape.section, value, path)
        if not self._is_map(value, path):
            return None
        if shape.kind == "section":
            return self.section(shape.section, value, path)
        return {
            key: self.section(shape.section, item or YamlMap(), (*path, key))
            for key, item in value.items()
            if item is None or self._is_map(item, (*path, key))
        }

    def _list(self, model: type[Section], items: Any, path: KeyPath) -> tuple[Section, ...] | None:
        if not isinstance(items, YamlList):
            self._mismatch(path, items, "a list", "Start each entry with `- `.")
            return None
        # A wrong entry keeps its place, so that positions in the model are positions in the file.
        return tuple(
            self.section(model, item, (*path, index)) if self._is_map(item, (*path, index)) else _blank(model)
            for index, item in enumerate(items)
        )

    def _is_map(self, value: Any, path: KeyPath) -> bool:
        if not isinstance(value, YamlMap):
            self._mismatch(path, value, "a map of keys", "Write `key: value` lines below it.")
        return isinstance(value, YamlMap)

    def _unknown_key(self, model: type[Section], path: KeyPath) -> None:
        key = str(path[-1])
        # `x-` is the usual home of anchors and of other tools' data.
        if not key.startswith(("x-", "x_")) and not self._source.report.is_full:
            place = self._source.at(*path)
            remedy = suggest(key, _shapes(model), "Remove it, or check its indentation.")
            place.warn(rule_names.UNKNOWN_KEY, f"`{place.key}` is not a known key and is ignored.", remedy)

    def _wrong_value(self, detail: Mapping[str, Any], written: YamlMap, path: KeyPath) -> None:
        key, *inner = detail["loc"]
        path = (*path, key)
        if inner and isinstance(written[key], YamlList | YamlMap):
            within = written[key] if isinstance(written[key], YamlMap) else range(len(written[key]))
            path = (*path, inner[0]) if inner[0] in within else path
        expected = (
            _EXPECTED.get(detail["type"].partition("_")[0]) or detail["msg"].rpartition("should be ")[2]
        )
        remedy = "Change it."
        if detail["type"] == "literal_error":
            remedy = suggest(str(detail["input"]), expected.split("'")[1::2], remedy)
        elif detail["type"] == "greater_than":
            remedy = "Raise it, or remove the key."
        self._mismatch(path, detail["input"], expected, remedy)

    def _mismatch(self, path: KeyPath, value: Any, expected: str, remedy: str) -> None:
        message = f"`{self._source.at(*path).key}` is {_describe(value)}, but should be {expected}."
        self._refuse(path, rule_names.VALUE, message, remedy)

    def _refuse(self, path: KeyPath, rule: str, message: str, remedy: str) -> None:
        place = self._source.at(*path)
        numbered = next((name for key, name in rule_names.BY_KEY.items() if is_below(path, key)), None)
        if numbered is None and has_no_effect(self._file, path):
            place.breach(rule, message, remedy)
        else:
            place.error(numbered or rule, message, remedy)


def _place(detail: Mapping[str, Any], written: YamlMap) -> tuple[Any, ...]:
    """Below a plain value, the second part of a location can only name a member of a union."""
    location = detail["loc"]
    return tuple(location[:2] if isinstance(written.get(location[0]), YamlList | YamlMap) else location[:1])


def _blanks(model: type[Section]) -> dict[str, Any]:
    shapes = _shapes(model)
    return {
        key: _blank(shapes[key].section) if shapes[key].kind == "section" else "" for key in _required(model)
    }


def _blank(model: type[S]) -> S:
    return model.model_validate(_blanks(model))


def _describe(value: Any) -> str:
    if isinstance(value, dict | list | tuple):
        return "a map" if isinstance(value, dict) else "a list"
    if isinstance(value, bool) or value is None:
        return "empty" if value is None else str(value).lower()
    text = repr(plain(value))
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}..."
