"""Turns a document into models, with every wrong value and unknown key reported at its line.

Sections are built from the inside out. A wrong value gives way to its default, so the rules that
come later can still be checked.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from awp_celery.definition.checks.inert_keys import has_no_effect
from awp_celery.definition.models.section import Section
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import Expected, KeyPath, YamlList, YamlMap, plain
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.report import Source, is_below

S = TypeVar("S", bound=Section)

# The keys that hold the author's own data, whose values have no declared types.
_FREE_FORM = ("state.initial", "state.auto_inject", "tasks.*.extra")
# What a value should have been, by the first word of the type of pydantic's error.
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
    """What a key holds, which decides how its value is prepared for pydantic.

    `text` is a value made only of text, and `value` is any other that has no section in it. `section` is one
    section, and `value_or_section` is a plain value or one section. `list` and `map` hold several sections.
    `value_or_map` is a plain value, or a map whose entries are each a `value_or_section`.
    """

    kind: Literal["value", "text", "section", "value_or_section", "list", "map", "value_or_map"]
    section: type[Section] = Section


def bind(model: type[S], source: Source, *, refuses_unknown_keys: bool = False) -> S:
    """The model of a whole file. A required value that is missing or wrong is left as ""."""
    return _Binder(model, source, refuses_unknown_keys).section(model, source.root, ())


@cache
def _shapes(model: type[Section]) -> dict[str, _Shape]:
    return {name: _shape(field.annotation) for name, field in model.model_fields.items()}


def _shape(annotation: Any) -> _Shape:
    if _holds_only_text(annotation):
        return _Shape("text")
    origin = get_origin(annotation)
    members = get_args(annotation)
    section = next(filter(_is_section, (annotation, *members)), None)
    if section is None:
        return _shape_without_section(members)
    if origin is tuple:
        return _Shape("list", section)
    if origin is dict:
        return _Shape("map", section)
    other_members = set(members) - {section, type(None)}
    if other_members:
        return _Shape("value_or_section", section)
    return _Shape("section", section)


def _shape_without_section(members: tuple[Any, ...]) -> _Shape:
    """The shape of a type that has no section among its members, though a map among them may hold some."""
    for member in members:
        if get_origin(member) is dict:
            entry = _shape(get_args(member)[1])
            if entry.kind == "value_or_section":
                return _Shape("value_or_map", entry.section)
    return _Shape("value")


def _is_section(annotation: Any) -> bool:
    return isinstance(annotation, type) and not get_origin(annotation) and issubclass(annotation, Section)


def _holds_only_text(annotation: Any) -> bool:
    parts = get_args(annotation)
    if get_origin(annotation) is Annotated:
        parts = parts[:1]  # the others are validators
    if parts:
        return all(map(_holds_only_text, parts))
    return annotation in (str, type(None), ...)


@cache
def _required(model: type[Section]) -> tuple[str, ...]:
    return tuple(name for name, field in model.model_fields.items() if field.is_required())


class _Binder:
    """Builds the sections of one file. `file` is the model of that whole file."""

    def __init__(self, file: type[Section], source: Source, refuses_unknown_keys: bool) -> None:
        self._file = file
        self._refuses_unknown_keys = refuses_unknown_keys
        self._source = source

    def section(self, model: type[S], written: YamlMap, path: KeyPath) -> S:
        """Build one section from the map at `path`, leaving out each value that is reported as wrong."""
        values = self._known_values(model, written, path)
        for key in _required(model):
            if written.get(key) in (None, ""):
                place = self._source.at(*path, key)
                self._refuse((*path, key), rule_names.REQUIRED_KEY, f"`{place.key}` is missing.", "Add it.")
        try:
            return model.model_validate({**_blanks(model), **values})
        except ValidationError as error:
            for detail in _one_for_each_value(error, written):
                self._wrong_value(detail, written, path)
                values.pop(str(detail["loc"][0]), None)
        return model.model_validate({**_blanks(model), **values})

    def _known_values(self, model: type[Section], written: YamlMap, path: KeyPath) -> dict[str, Any]:
        """The values of the keys that the model has. A key that was left empty counts as not written."""
        shapes = _shapes(model)
        values: dict[str, Any] = {}
        for key, value in written.items():
            if key not in shapes:
                self._unknown_key(model, (*path, key))
            elif value is not None:
                built = self._build(shapes[key], value, (*path, key))
                if built is not None:
                    values[key] = built
        return values

    def _build(self, shape: _Shape, value: Any, path: KeyPath) -> Any:
        """The value as pydantic is to get it, with its sections built. It is None if its shape is wrong."""
        if shape.kind == "text":
            return plain(value, "text")
        if shape.kind == "value_or_section" and isinstance(value, YamlMap):
            return self.section(shape.section, value, path)
        if shape.kind == "value_or_map" and isinstance(value, YamlMap):
            entry = _Shape("value_or_section", shape.section)
            return {key: self._build(entry, item, (*path, key)) for key, item in value.items()}
        if shape.kind in ("value", "value_or_section", "value_or_map"):
            is_free_form = isinstance(value, YamlMap) and any(is_below(path, key) for key in _FREE_FORM)
            expected: Expected = "data" if is_free_form else "anything"
            return plain(value, expected)
        if shape.kind == "list":
            return self._list(shape.section, value, path)
        if not self._check_is_map(value, path):
            return None
        if shape.kind == "section":
            return self.section(shape.section, value, path)
        return self._map(shape.section, value, path)

    def _map(self, model: type[Section], items: YamlMap, path: KeyPath) -> dict[str, Section]:
        sections = {}
        for key, item in items.items():
            if item is None:
                sections[key] = self.section(model, YamlMap(), (*path, key))
            elif self._check_is_map(item, (*path, key)):
                sections[key] = self.section(model, item, (*path, key))
        return sections

    def _list(self, model: type[Section], items: Any, path: KeyPath) -> tuple[Section, ...] | None:
        if not isinstance(items, YamlList):
            self._mismatch(path, items, "a list", "Start each entry with `- `.")
            return None
        sections = []
        for index, item in enumerate(items):
            if self._check_is_map(item, (*path, index)):
                sections.append(self.section(model, item, (*path, index)))
            else:
                # A wrong entry keeps its place, so that positions in the model are positions in the file.
                sections.append(_blank(model))
        return tuple(sections)

    def _check_is_map(self, value: Any, path: KeyPath) -> bool:
        """Whether the value is a map. If it is not, that is reported."""
        if isinstance(value, YamlMap):
            return True
        self._mismatch(path, value, "a map of keys", "Write `key: value` lines below it.")
        return False

    def _unknown_key(self, model: type[Section], path: KeyPath) -> None:
        key = str(path[-1])
        # `x-` is the usual home of anchors and of other tools' data.
        if not key.startswith(("x-", "x_")) and not self._source.report.is_full:
            place = self._source.at(*path)
            remedy = suggest(key, _shapes(model), "Remove it, or check its indentation.")
            if self._refuses_unknown_keys:
                place.error(rule_names.UNKNOWN_KEY, f"`{place.key}` is not a known key.", remedy)
            else:
                place.warn(
                    rule_names.UNKNOWN_KEY, f"`{place.key}` is not a known key and is ignored.", remedy
                )

    def _wrong_value(self, detail: ErrorDetails, written: YamlMap, path: KeyPath) -> None:
        """Report one of pydantic's errors in our own words, at the item that it concerns."""
        key, *inner = detail["loc"]
        path = (*path, key)
        if inner and _has_item(written[str(key)], inner[0]):
            path = (*path, inner[0])
        family = detail["type"].partition("_")[0]
        expected = _EXPECTED.get(family) or detail["msg"].rpartition("should be ")[2]
        remedy = "Change it."
        if detail["type"] == "literal_error":
            choices = expected.split("'")[1::2]  # pydantic lists them in quotes
            remedy = suggest(str(detail["input"]), choices, remedy)
        elif detail["type"] == "greater_than":
            remedy = "Raise it, or remove the key."
        self._mismatch(path, detail["input"], expected, remedy)

    def _mismatch(self, path: KeyPath, value: Any, expected: str, remedy: str) -> None:
        message = f"`{self._source.at(*path).key}` is {_describe(value)}, but should be {expected}."
        self._refuse(path, rule_names.VALUE, message, remedy)

    def _refuse(self, path: KeyPath, rule: str, message: str, remedy: str) -> None:
        """Report a wrong or missing value, under AWP's numbered rule if one covers the key.

        Under a key that has no effect, a mistake that breaks no numbered rule does not stop a run.
        """
        place = self._source.at(*path)
        numbered = next((name for key, name in rule_names.BY_KEY.items() if is_below(path, key)), None)
        if numbered is None and has_no_effect(self._file, path):
            place.breach(rule, message, remedy)
        else:
            place.error(numbered or rule, message, remedy)


def _has_item(value: Any, item: str | int) -> bool:
    if isinstance(value, YamlMap):
        return item in value
    return isinstance(value, YamlList) and item in range(len(value))


def _one_for_each_value(error: ValidationError, written: YamlMap) -> Iterable[ErrorDetails]:
    """The first error about each wrong value. For a union, pydantic gives one error for each member."""
    first: dict[KeyPath, ErrorDetails] = {}
    for detail in reversed(error.errors()):
        location = detail["loc"]
        has_items = isinstance(written.get(str(location[0])), YamlList | YamlMap)
        # Below a plain value, the second part of a location can only name a member of a union.
        value_path = location[:2] if has_items else location[:1]
        first[value_path] = detail
    return first.values()


def _blanks(model: type[Section]) -> dict[str, Any]:
    """A placeholder for each required key, with which the model can be built though that key is missing."""
    blanks: dict[str, Any] = {}
    for key in _required(model):
        shape = _shapes(model)[key]
        blanks[key] = _blank(shape.section) if shape.kind == "section" else ""
    return blanks


def _blank(model: type[S]) -> S:
    return model.model_validate(_blanks(model))


def _describe(value: Any) -> str:
    """How a message names a wrong value."""
    if isinstance(value, dict):
        return "a map"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None:
        return "empty"
    if isinstance(value, bool):
        return str(value).lower()
    text = repr(plain(value))
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}..."
