"""Has Pydantic make the schemas and the values of the parameters whose types are more than plain JSON.

Pydantic is slow to import, so this module is imported only for a function that has such a parameter.
"""

import json
import operator
import typing
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal
from enum import Enum
from functools import reduce
from inspect import Parameter
from types import UnionType
from typing import Annotated, Any, Literal, get_args, get_origin

import typing_extensions
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from pydantic.json_schema import GenerateJsonSchema

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.signatures import is_json

_REFERENCE_PREFIX = "#/$defs/"
_MOST_ERRORS = 10
# A number with no more digits than this is the same after it has been a float.
_EXACT_DIGITS = 15


class TypedParameter:
    """One parameter. If Pydantic cannot handle its type, it has no `adapter` and takes any value as it is."""

    def __init__(self, name: str, annotation: Any, default: Any) -> None:
        """`default` is `Parameter.empty` if there is none, and may be a `Field(...)`."""
        self.name = name
        # What the model calls it.
        self.alias = name
        self.field = default if isinstance(default, FieldInfo) else FieldInfo()
        self.adapter: TypeAdapter[Any] | None = None
        try:
            annotation = _acceptable(annotation)
            if default is Parameter.empty:
                self.field = FieldInfo.from_annotation(annotation)
            else:
                self.field = FieldInfo.from_annotated_attribute(annotation, default)
            if isinstance(self.field.validation_alias, str):
                self.alias = self.field.validation_alias
            self.adapter = _adapter(self.field)
        except Exception:  # A type's own hooks may raise anything.
            self.adapter = None

    @property
    def description(self) -> str:
        texts = (each for each in self.field.metadata if isinstance(each, str))
        return self.field.description or next(texts, "")

    def shown_default(self) -> Any:
        """The default for the schema, or None. It will come back as an argument, so it must be a valid one."""
        default = self.field.default
        shown = default.value if isinstance(default, Enum) else default
        if not is_json(shown):
            return None
        try:
            return shown if self.value_of(shown) == default else None
        except ToolError:
            return None

    def value_of(self, given: Any) -> Any:
        """The argument as the declared type. Raises ToolError, which names the field, if it does not fit."""
        if self.adapter is None:
            return given
        try:
            # As JSON, so that a strict model takes text for a date too.
            value = self.adapter.validate_json(json.dumps(given))
        except ValidationError as error:
            problems = [
                f"{'.'.join(map(str, (self.alias, *each['loc'])))}: {each['msg']}"
                for each in error.errors()[:_MOST_ERRORS]
            ]
            raise ToolError(400, "; ".join(problems)) from None
        # Such a float may have been rounded before it came here, as by a provider.
        floats = (Decimal(repr(each)) for each in _leaves(given) if isinstance(each, float))
        long = {each for each in floats if len(each.normalize().as_tuple().digits) > _EXACT_DIGITS}
        if long and any(isinstance(each, Decimal) and each in long for each in _leaves(value)):
            raise ToolError(400, f"{self.alias}: a number this long loses digits, so send it as a string")
        return value


def _leaves(value: Any) -> Iterator[Any]:
    """The single values inside collections, models and dataclasses."""
    if isinstance(value, BaseModel):
        value = dict(value)
    elif is_dataclass(value):
        value = [getattr(value, each.name, None) for each in fields(value)]
    if isinstance(value, Mapping):
        value = value.values()
    if isinstance(value, Collection) and not isinstance(value, str | bytes | Enum):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def schemas_of(parameters: Iterable[TypedParameter]) -> tuple[dict[str, Json], Json]:
    """The schema of each parameter that Pydantic can handle, by name, and the `$defs` that they refer to."""
    inputs: list[tuple[str, Literal["validation"], TypeAdapter[Any]]] = [
        (each.name, "validation", each.adapter) for each in parameters if each.adapter
    ]
    found, shared = TypeAdapter.json_schemas(inputs, schema_generator=_ForModels)
    definitions = {
        name: {key: value for key, value in schema.items() if key != "title"}
        for name, schema in shared.get("$defs", {}).items()
    }
    schemas = {name: _spelt_out(schema, definitions) for (name, _), schema in found.items()}
    return schemas, _referred_to(schemas, definitions)


class _ForModels(GenerateJsonSchema):
    """Pydantic's schemas, less what only costs tokens or would refuse a call that Pydantic takes."""

    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Json:
        return {}

    def decimal_schema(self, schema: Any) -> Json:
        # Text comes first, since it keeps every digit. Pydantic's long pattern for it is left to Pydantic.
        numbers = [
            each for each in super().decimal_schema(schema).get("anyOf", ()) if each["type"] == "number"
        ]
        return {"anyOf": [{"type": "string"}, *numbers]}

    def model_schema(self, schema: Any) -> Json:
        return _closed(super().model_schema(schema), schema["cls"])

    def dataclass_schema(self, schema: Any) -> Json:
        return _closed(super().dataclass_schema(schema), schema["cls"])

    def tuple_schema(self, schema: Any) -> Json:
        return {"items": {}} | super().tuple_schema(schema)  # OpenAI refuses an array with no `items`.

    def set_schema(self, schema: Any) -> Json:
        return self.list_schema(schema)  # An item that is given twice does no harm.

    frozenset_schema = set_schema


def _closed(schema: Json, record: type) -> Json:
    """The schema of a model or dataclass, refusing the undeclared keys that Pydantic would drop without a word.

    It is left open if the class says what becomes of such keys, or may read some that its schema does not show.
    """
    config = getattr(record, "model_config", None) or getattr(record, "__pydantic_config__", {})
    has_chosen = any(config.get(key) for key in ("extra", "populate_by_name", "validate_by_name"))
    aliases = [each.validation_alias for each in getattr(record, "__pydantic_fields__", {}).values()]
    has_other_names = any(not isinstance(alias, str | None) for alias in aliases)
    decorators = getattr(record, "__pydantic_decorators__", None)
    validators = (
        [*decorators.model_validators.values(), *decorators.root_validators.values()] if decorators else []
    )
    reads_input = any(each.info.mode != "after" for each in validators)
    if has_chosen or has_other_names or reads_input or "properties" not in schema:
        return schema
    return {"additionalProperties": False} | schema


def _adapter(field: FieldInfo) -> TypeAdapter[Any]:
    rules = FieldInfo(discriminator=field.discriminator)
    annotated: Any = Annotated[(field.annotation, *field.metadata, rules)]
    adapter: TypeAdapter[Any] = TypeAdapter(annotated)
    # This raises now for a type that is not fully defined, which would otherwise spoil the other parameters' schemas.
    adapter.json_schema(schema_generator=_ForModels)
    return adapter


def _acceptable(annotation: Any, within: tuple[Any, ...] = ()) -> Any:
    """The annotation with the standard types that Pydantic refuses, or checks only lazily, replaced by their like."""
    if typing.is_typeddict(annotation):
        return dict if annotation in within else _typed_dict(annotation, (*within, annotation))
    origin, members = get_origin(annotation), get_args(annotation)
    if origin is None or origin is Literal:
        return annotation
    replaced = tuple(_acceptable(each, within) for each in members)
    if origin in (Iterable, Collection):
        origin = list
    elif all(map(operator.is_, replaced, members)):
        return annotation
    if origin is UnionType:
        return reduce(operator.or_, replaced)
    return origin[replaced if len(replaced) > 1 else replaced[0]]


def _typed_dict(declared: Any, within: tuple[Any, ...]) -> Any:
    """Before Python 3.12, Pydantic takes only the TypedDict of `typing_extensions`."""
    hints = typing.get_type_hints(declared, include_extras=True)
    keys = {name: _acceptable(hint, within) for name, hint in hints.items()}
    for name in declared.__optional_keys__:
        if get_origin(keys[name]) not in (typing.Required, typing.NotRequired):
            keys[name] = typing.NotRequired[keys[name]]
    make: Any = typing_extensions.TypedDict
    rebuilt = make(declared.__name__, keys)
    rebuilt.__doc__ = declared.__doc__
    # It is a dict, so keys that it does not declare are kept.
    rebuilt.__pydantic_config__ = getattr(declared, "__pydantic_config__", ConfigDict(extra="allow"))
    return rebuilt


def _spelt_out(schema: Json, definitions: Mapping[str, Json]) -> Json:
    """A parameter's schema with its own type in place of a reference, where a model reads it best."""
    rest = {key: value for key, value in schema.items() if key != "$ref"}
    if "anyOf" in rest:
        rest["anyOf"] = [_spelt_out(each, definitions) for each in rest["anyOf"]]
    name = schema.get("$ref", "").removeprefix(_REFERENCE_PREFIX)
    return definitions[name] | rest if name in definitions else schema | rest


def _referred_to(schemas: Json, definitions: Mapping[str, Json]) -> Json:
    """The definitions that these schemas need, directly or through each other."""
    needed: Json = {}
    while True:
        text = json.dumps([schemas, needed])
        found = {name: each for name, each in definitions.items() if f'"{_REFERENCE_PREFIX}{name}"' in text}
        if len(found) == len(needed):
            return needed
        needed = found
