"""Describes a Python function to a model, from its annotations as written and its docstring."""

import ast
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from awp_celery.json_object import Json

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
_ARGUMENTS = re.compile(r"^(?:Args|Arguments|Parameters):\n((?:(?:[ \t].*)?\n)*)", re.MULTILINE)
_ARGUMENT = re.compile(r"^([ \t]+)(\w+)(?: \(.*?\))?:(.*(?:\n\1[ \t].*)*)", re.MULTILINE)
_SPHINX_ARGUMENT = re.compile(r"^:param (?:\S+ )?(\w+):(.*(?:\n[ \t].*)*)\n", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    annotation: ast.expr | None
    required: bool
    default: Any = None  # None where it is not known
    description: str = ""


def describe(listed: Iterable[Parameter], docstring: str, *, takes_any: bool) -> tuple[str, Json]:
    """A tool's description and its JSON Schema."""
    summary, notes = _read_docstring(docstring)
    shown = [each for each in listed if not each.name.startswith("_") and not is_context(each)]
    return summary, {
        "type": "object",
        "properties": {each.name: _property(each, notes.get(each.name, "")) for each in shown},
        "required": [each.name for each in shown if each.required],
        "additionalProperties": takes_any,
    }


def is_context(parameter: Parameter) -> bool:
    """FastMCP supplies a parameter of this type itself."""
    written = ast.unparse(parameter.annotation) if parameter.annotation else ""
    return bool(re.match(r"['\"]?(?:(?:typing\.)?Optional\[)?(?:\w+\.)*Context\b", written))


def constant(node: ast.expr | None) -> Any:
    """The value of a literal, and None for anything else."""
    with suppress(ValueError, TypeError, RecursionError):
        return ast.literal_eval(node) if node else None
    return None


def keywords(node: ast.expr | None) -> dict[str, ast.expr]:
    return {each.arg: each.value for each in node.keywords if each.arg} if isinstance(node, ast.Call) else {}


def last_name(node: ast.expr) -> str:
    return str(getattr(node, "id", None) or getattr(node, "attr", ""))


def _property(parameter: Parameter, note: str) -> Json:
    schema = _schema(parameter.annotation)
    if "anyOf" in schema and not parameter.required:  # null is taken as leaving the argument out
        schema |= _union([each for each in schema.pop("anyOf") if each != {"type": "null"}])
    if parameter.default is not None and _is_json(parameter.default):
        schema["default"] = parameter.default
    if description := parameter.description or note:
        schema["description"] = description
    return schema


def _schema(node: ast.expr | None) -> Json:
    """A type that is not understood accepts anything: a guess could refuse a good call."""
    match node:
        case ast.Constant(value=None):
            return {"type": "null"}
        case ast.Constant(value=str(text)):
            with suppress(SyntaxError, ValueError):
                return _schema(ast.parse(text, mode="eval").body)
        case ast.BinOp(left=left, op=ast.BitOr(), right=right):
            return _union([_schema(left), _schema(right)])
        case ast.Subscript(value=outer, slice=inner):
            return _generic(last_name(outer).lower(), inner.elts if isinstance(inner, ast.Tuple) else [inner])
        case ast.Name() | ast.Attribute():
            return _generic(last_name(node).lower(), [])
    return {}


def _generic(name: str, members: list[ast.expr]) -> Json:
    if name == "optional" and members:
        return _union([_schema(members[0]), {"type": "null"}])
    if name == "union" and members:
        return _union([_schema(member) for member in members])
    if name == "annotated" and members:
        notes = (constant(keywords(each).get("description", each)) for each in members[1:])
        note = next((each for each in notes if isinstance(each, str)), None)
        return _schema(members[0]) | ({"description": note} if note else {})
    if name == "literal":
        values = [constant(member) for member in members]
        if not (values and all(isinstance(each, ast.Constant) for each in members) and _is_json(values)):
            return {}
        return _union([{"type": _TYPE_OF[type(value).__name__.lower()]} for value in values]) | {
            "enum": values
        }
    if _TYPE_OF.get(name) == "array":
        # OpenAI refuses an array with no `items`.
        return {"type": "array", "items": _schema(members[0]) if members and name != "tuple" else {}}
    return {"type": _TYPE_OF[name]} if name in _TYPE_OF else {}


def _union(options: list[Json]) -> Json:
    distinct = [each for position, each in enumerate(options) if each not in options[:position]]
    if not all(distinct):
        return {}
    return distinct[0] if len(distinct) == 1 else {"anyOf": distinct}


def _is_json(value: Any) -> bool:
    with suppress(TypeError, ValueError):
        return bool(json.loads(json.dumps(value, allow_nan=False)) == value)
    return False


def _read_docstring(text: str) -> tuple[str, dict[str, str]]:
    """What is said of each parameter moves to the schema, so that it is sent once."""
    text += "\n"
    notes = _SPHINX_ARGUMENT.findall(text)
    for section in _ARGUMENTS.findall(text):
        notes += [(name, note) for _, name, note in _ARGUMENT.findall(section)]
    summary = _SPHINX_ARGUMENT.sub("", _ARGUMENTS.sub("", text)).strip()
    return summary, {name: " ".join(note.split()) for name, note in notes}
