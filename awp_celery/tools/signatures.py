"""Describes a Python function to a model, from its annotations as written and its docstring."""

import ast
import json
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from awp_celery.json_object import Json

# The parameter in which a function is given its secrets.
SECRETS = "_secrets"
# The types whose values JSON gives as they are, and the modules that they come from.
_PLAIN_TYPES = frozenset({"str", "int", "float", "bool", "NoneType", "Any", "object"})
_PLAIN_GENERICS = frozenset({"list", "List", "Sequence", "Iterable", "Collection", "Optional", "Union"})
_PLAIN_MAPPINGS = frozenset({"dict", "Dict", "Mapping", "MutableMapping"})
TYPING_MODULES = ("typing", "typing_extensions", "collections.abc", "builtins")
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
    # Pydantic's schema for it, and the name that it has there, where the annotation as written is not enough.
    schema: Json | None = None
    alias: str = ""


def describe(listed: Iterable[Parameter], docstring: str, *, takes_any: bool) -> tuple[str, Json]:
    """A tool's description and its JSON Schema. `takes_any` says that the function has `**kwargs`."""
    summary, notes = _read_docstring(docstring)
    shown = {each.alias or each.name: each for each in listed if is_shown(each)}
    return summary, {
        "type": "object",
        "properties": {name: _property(each, notes.get(each.name, "")) for name, each in shown.items()},
        "required": [name for name, each in shown.items() if each.required],
        "additionalProperties": takes_any,
    }


def is_shown(parameter: Parameter) -> bool:
    """Whether the model gives this argument. One like `_cache={}`, with a default and no type, is the function's
    own.
    """
    is_private = parameter.name.startswith("_") and not parameter.required and parameter.annotation is None
    return not (parameter.name == SECRETS or is_private or is_context(parameter))


def is_plain(node: ast.expr | None, redefined: Collection[str] = ()) -> bool:
    """Whether the annotation as written tells all, and a JSON value is already of its type.

    `redefined` are the names that the file has given a meaning of its own.
    """
    match node:
        case None | ast.Constant(value=None):
            return True
        case ast.Constant(value=str(text)):
            with suppress(SyntaxError, ValueError):
                return is_plain(ast.parse(text, mode="eval").body, redefined)
        case ast.BinOp(left=left, op=ast.BitOr(), right=right):
            return is_plain(left, redefined) and is_plain(right, redefined)
        case ast.Subscript(value=outer, slice=inner):
            members = inner.elts if isinstance(inner, ast.Tuple) else [inner]
            return bool(members) and _is_plain_generic(_standard_name(outer, redefined), members, redefined)
        case ast.Name() | ast.Attribute():
            return _standard_name(node, redefined) in _PLAIN_TYPES | _PLAIN_GENERICS | _PLAIN_MAPPINGS
    return False


def is_plain_field(node: ast.expr) -> bool:
    """Whether this is a `Field(...)` with nothing but a default and a description, both of them literals."""
    if not (isinstance(node, ast.Call) and last_name(node.func) == "Field"):
        return False
    given = [*node.args, *(each.value for each in node.keywords)]
    says_no_more = all(each.arg in ("default", "description") for each in node.keywords)
    return says_no_more and all(isinstance(each, ast.Constant) for each in given)


def secret_names(declared: Any) -> tuple[str, ...]:
    """The names in a function's declaration of its secrets, which may be one name or a collection of them."""
    listed = declared if isinstance(declared, list | tuple | set | frozenset) else [declared]
    return tuple(sorted({name for name in listed if isinstance(name, str)}))


def true_hints(hints: Any) -> set[str]:
    """The names of the MCP annotations that are true in this dict, in lower case and without underscores."""
    listed = hints.items() if isinstance(hints, dict) else ()
    return {str(name).replace("_", "").lower() for name, value in listed if value is True}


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


def _standard_name(node: ast.expr, redefined: Collection[str]) -> str:
    """The name of a type, if it is Python's own. Otherwise this is empty."""
    if isinstance(node, ast.Attribute):
        return node.attr if ast.unparse(node.value) in TYPING_MODULES else ""
    return "" if last_name(node) in redefined else last_name(node)


def _is_plain_generic(name: str, members: list[ast.expr], redefined: Collection[str]) -> bool:
    first, *others = members
    if name == "Literal":
        return bool(_literal(members))
    if name == "Annotated":
        only_describe = all(isinstance(each, ast.Constant) or is_plain_field(each) for each in others)
        return only_describe and is_plain(first, redefined)
    if name in _PLAIN_MAPPINGS:
        return last_name(first) in ("str", "Any") and all(is_plain(each, redefined) for each in others)
    return name in _PLAIN_GENERICS and all(is_plain(each, redefined) for each in members)


def _property(parameter: Parameter, note: str) -> Json:
    """The schema of one parameter. `note` is what the docstring says of it."""
    schema = _schema(parameter.annotation) if parameter.schema is None else dict(parameter.schema)
    if parameter.default is not None and is_json(parameter.default):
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
    if not (values and are_constants and is_json(values)):
        return {}
    types = [{"type": _TYPE_OF[type(value).__name__.lower()]} for value in values]
    return _union(types) | {"enum": values}


def _union(options: list[Json]) -> Json:
    options = [inner for each in options for inner in (each["anyOf"] if set(each) == {"anyOf"} else [each])]
    distinct = [each for position, each in enumerate(options) if each not in options[:position]]
    if not all(distinct):  # One of the options accepts anything.
        return {}
    return distinct[0] if len(distinct) == 1 else {"anyOf": distinct}


def is_json(value: Any) -> bool:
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
