"""Describes any imported function as a tool, and turns a call's JSON into the arguments that it declares.

A subprocess uses this for a workflow's functions, and the worker for the operator's.
"""

import ast
import inspect
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.signatures import SECRETS, Parameter, describe, is_context, is_plain, is_shown

if TYPE_CHECKING:
    from awp_celery.tools.typed_parameters import TypedParameter


class ImportedFunction:
    """A function with its annotations resolved. Pydantic is imported only if one of them needs it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._declared = inspect.signature(function).parameters
        self._takes_any = any(each.kind is each.VAR_KEYWORD for each in self._declared.values())
        self._parameters: list[Parameter] = []
        self._typed: dict[str, TypedParameter] = {}
        for declared in self._declared.values():
            if declared.kind not in (declared.VAR_POSITIONAL, declared.VAR_KEYWORD):
                self._add(declared)

    def describe(self) -> tuple[str, Json]:
        """The tool's description and the JSON Schema of its arguments."""
        listed = self._parameters
        definitions: Json = {}
        if self._typed:
            from awp_celery.tools.typed_parameters import schemas_of

            schemas, definitions = schemas_of(self._typed.values())
            listed = [self._as_typed(each, schemas.get(each.name)) for each in listed]
        docstring = inspect.getdoc(_innermost(self._function)) or ""
        description, schema = describe(listed, docstring, takes_any=self._takes_any)
        if definitions:
            schema["$defs"] = definitions
        return description, schema

    def bound(self, given: Json, secrets: Mapping[str, str], context: object) -> Callable[[], Any]:
        """The call with these arguments, ready to be made. Raises ToolError if one does not fit its type."""
        arguments = self._values(given)
        arguments |= {each.name: context for each in self._parameters if is_context(each)}
        if SECRETS in self._declared or (self._takes_any and secrets):
            arguments[SECRETS] = secrets
        positional = [
            arguments.pop(name, declared.default)
            for name, declared in self._declared.items()
            if declared.kind is declared.POSITIONAL_ONLY
        ]
        return partial(self._function, *positional, **arguments)

    def _add(self, declared: inspect.Parameter) -> None:
        annotation = _resolved(declared.annotation, self._function)
        required = declared.default is declared.empty
        default = None if required else declared.default
        parameter = Parameter(declared.name, _as_written(annotation), required, default)
        self._parameters.append(parameter)
        # Pydantic's `Field(...)` is known by name, so that Pydantic need not be imported.
        has_field = type(default).__name__ == "FieldInfo"
        is_resolved = not isinstance(annotation, str)
        if is_shown(parameter) and (has_field or (is_resolved and not is_plain(parameter.annotation))):
            from awp_celery.tools.typed_parameters import TypedParameter

            known = annotation if is_resolved and annotation is not declared.empty else Any
            self._typed[declared.name] = TypedParameter(declared.name, known, declared.default)

    def _as_typed(self, parameter: Parameter, schema: Json | None) -> Parameter:
        typed = self._typed.get(parameter.name)
        if typed is None:
            return parameter
        return replace(
            parameter,
            required=typed.field.is_required() and not self._has_own_default(parameter.name),
            default=typed.shown_default(),
            description=typed.description,
            schema=schema,
            alias=typed.alias,
        )

    def _has_own_default(self, name: str) -> bool:
        """Whether Python gives the parameter a usable value when it is left out."""
        default = self._declared[name].default
        return default is not inspect.Parameter.empty and type(default).__name__ != "FieldInfo"

    def _values(self, given: Json) -> Json:
        aliases = {typed.alias for typed in self._typed.values()}
        hidden = {each.name for each in self._parameters if not is_shown(each)}
        values = {name: value for name, value in given.items() if name not in aliases | hidden}
        problems = []
        for name, typed in self._typed.items():
            key = typed.alias if typed.alias in given or name in aliases else name
            try:
                if key in given:
                    values[name] = typed.value_of(given[key])
                elif self._has_own_default(name):
                    continue
                elif typed.field.is_required():
                    problems.append(f"{typed.alias}: Field required")
                else:
                    values[name] = typed.field.get_default(call_default_factory=True, validated_data=values)
            except ToolError as error:
                problems.append(error.message)
        if problems:
            raise ToolError(400, "; ".join(problems))
        return values


def _innermost(function: Any) -> Any:
    """The function that was written, inside any decorators and partial applications."""
    function = inspect.unwrap(function)
    return _innermost(function.func) if isinstance(function, partial) else function


def _resolved(annotation: Any, function: Callable[..., Any]) -> Any:
    """The type that an annotation means. One that names something undefined stays as it is."""
    written = _innermost(function)
    names = getattr(written, "__globals__", None) or getattr(inspect.getmodule(written), "__dict__", {})
    with suppress(Exception):
        # Each is resolved alone, so that a type imported only for a checker does not hide the others.
        holder = SimpleNamespace(__annotations__={"only": annotation})
        return typing.get_type_hints(holder, names, include_extras=True)["only"]
    return annotation


def _as_written(annotation: Any) -> ast.expr | None:
    """A type as the source that would spell it, so that one reader serves both source and imported functions."""
    if annotation is inspect.Parameter.empty:
        return None
    return ast.Constant(annotation if isinstance(annotation, str) else inspect.formatannotation(annotation))
