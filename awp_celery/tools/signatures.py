"""Describes a Python function to a model, from its annotations as written and its docstring."""

import ast
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from awp_celery.json_object import Json

# By JSON type: the names of the Python types that it stands for, in lower case.
_JSON_TYPES = {
    "string": ("str", "path"),
    "integer": ("int",),
    "number": ("float",),
    "boolean": ("bool",),
    "null": ("none", "nonetype"),
    "array": ("list", "tuple", "set", "frozenset", "sequence", "iterable", "collection"),
    "object": ("dict", "mapping", "mutablemapping"),
}
_TYPE_OF = {name: kind for kind, names in _JSON_TYPES.items() for name in names}
# A docstring's section on its arguments in Google's style, one entry of that section, and one in Sphinx's style.
_ARGUMENTS = re.compile(r"^(?:Args|Arguments|Parameters):\n((?:(?:[ \t].*)?\n)*)", re.MULTILINE)
_ARGUMENT = re.compile(r"^([ \t]+)(\w+)(?: \(.*?\))?:(.*(?:\n\1[ \t].*)*)", re.MULTILINE)
_SPHINX_ARGUMENT = re.compile(r"^:param (?:\S+ )?(\w+):(.*(?:\n[ \t].*)*)\n", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Parameter:
    """A parameter of a function, whether it was read from source or from the imported function."""

    name: str
    annotation: ast.expr | None
    required: bool
    # This is None where the default is not known.
    default: Any = None
    description: str = ""


def describe(listed: Iterable[Parameter], docstring: str, *, takes_any: bool) -> tuple[str, Json]:
    """A tool's description and its JSON Schema. `takes_any` says that the function has `**kwargs`."""
    summary, notes = _read_docstring(docstring)
    shown = [each for each in listed if not each.name.startswith("_") and not is_context(each)]
    return summary, {
        "type": "object",
        "properties": {each.name: _property(each, notes.get(each.name, "")) for each in shown},
        "required": [each.name for each in shown if each.required],
        "additionalProperties": takes_any,
    }


def is_context(parameter: Parameter) -> bool:
    """Whether the parameter takes FastMCP's Context, which FastMCP supplies itself."""
    written = ast.unparse(parameter.annotation) if parameter.annotation else ""
    return bool(re.match(r"['\"]?(?:(?:typing\.)?Optional\[)?(?:\w+\.)*Context\b", written))


def constant(node: ast.expr | None) -> Any:
    """The value of a literal, and None for anything else."""
    with suppress(ValueError, TypeError, RecursionError):
        return ast.literal_eval(node) if node else None
    return None


def keywords(node: ast.expr | None) -> dict[str, ast.expr]:
    """The keyword arguments of a call, by name. Anything that is not a call has none."""
    if not isinstance(node, ast.Call):
        return {}
    return {each.arg: each.value for each in node.keywords if each.arg}


def last_name(node: ast.expr) -> str:
    """The last part of a dotted name, such as `Field` in `pydantic.Field`. It is empty for anything else."""
    if isinstance(node, ast.Name):
        return node.id
    return node.attr if isinstance(node, ast.Attribute) else ""


def _property(parameter: Parameter, note: str) -> Json:
    """The schema of one parameter. `note` is what the docstring says of it."""
    schema = _schema(parameter.annotation)
    if "anyOf" in schema and not parameter.required:  # A null is taken as leaving the argument out.
        schema |= _union([each for each in schema.pop("anyOf") if each != {"type": "null"}])
    if parameter.default is not None and _is_json(parameter.default):
        schema["default"] = parameter.default
    if description := parameter.description or note:
        schema["description"] = description
    return schema


def _schema(node: ast.expr | None) -> Json:
    """The schema for an annotation.

    A type that is not understood accepts anything, since a guess could refuse a good call.
    """
    match node:
        case ast.Constant(value=None):
            return {"type": "null"}
        case ast.Constant(value=str(text)):
            with suppress(SyntaxError, ValueError):
                return _schema(ast.parse(text, mode="eval").body)
        case ast.BinOp(left=left, op=ast.BitOr(), right=right):
            return _union([_schema(left), _schema(right)])
        case ast.Subscript(value=outer, slice=inner):
            members = inner.elts if isinstance(inner, ast.Tuple) else [inner]
            return _generic(last_name(outer).lower(), members)
        case ast.Name() | ast.Attribute():
            return _generic(last_name(node).lower(), [])
    return {}


def _generic(name: str, members: list[ast.expr]) -> Json:
    """The schema for the type of this lower-case name. `members` are what stands in its brackets, if anything."""
    if name == "optional" and members:
        return _union([_schema(members[0]), {"type": "null"}])
    if name == "union" and members:
        return _union([_schema(member) for member in members])
    if name == "annotated" and members:
        return _annotated(members[0], members[1:])
    if name == "literal":
        return _literal(members)
    if _TYPE_OF.get(name) == "array":
        # OpenAI refuses an array with no `items`.
        items = _schema(members[0]) if members and name != "tuple" else {}
        return {"type": "array", "items": items}
    return {"type": _TYPE_OF[name]} if name in _TYPE_OF else {}


def _annotated(annotation: ast.expr, extras: list[ast.expr]) -> Json:
    """The schema for `Annotated[...]`. Its first text, bare or as a `description=`, becomes the description."""
    notes = (constant(keywords(each).get("description", each)) for each in extras)
    note = next((each for each in notes if isinstance(each, str)), None)
    schema = _schema(annotation)
    if note:
        return schema | {"description": note}
    return schema


def _literal(members: list[ast.expr]) -> Json:
    """The schema for `Literal[...]`. It accepts anything unless every member is a constant that JSON has."""
    values = [constant(member) for member in members]
    are_constants = all(isinstance(member, ast.Constant) for member in members)
    if not (values and are_constants and _is_json(values)):
        return {}
    types = [{"type": _TYPE_OF[type(value).__name__.lower()]} for value in values]
    return _union(types) | {"enum": values}


def _union(options: list[Json]) -> Json:
    distinct = [each for position, each in enumerate(options) if each not in options[:position]]
    if not all(distinct):  # One of the options accepts anything.
        return {}
    return distinct[0] if len(distinct) == 1 else {"anyOf": distinct}


def _is_json(value: Any) -> bool:
    with suppress(TypeError, ValueError):
        return bool(json.loads(json.dumps(value, allow_nan=False)) == value)
    return False


def _read_docstring(text: str) -> tuple[str, dict[str, str]]:
    """Split a docstring into the tool's description and what it says of each parameter.

    The second part goes into the schema and is taken out of the first, so that it is sent once.
    """
    text += "\n"
    notes = _SPHINX_ARGUMENT.findall(text)
    for section in _ARGUMENTS.findall(text):
        notes += [(name, note) for _, name, note in _ARGUMENT.findall(section)]
    summary = _SPHINX_ARGUMENT.sub("", _ARGUMENTS.sub("", text)).strip()
    return summary, {name: " ".join(note.split()) for name, note in notes}
