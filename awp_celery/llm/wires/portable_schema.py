"""Rewrites a tool's schema in the small part of JSON Schema that every provider takes.

The result admits all the arguments that the original does, and perhaps more. A constraint that is lost is stated in the
description. Arguments are checked against the original, so a model that breaks one is told.

    OpenAI      refuses alternatives at the root, and an array with no `items`.
    Anthropic   refuses alternatives at the root, and a parameter's name with other than letters, digits and `_.-`.
    Gemini      refuses references, keywords that it does not know, most formats, a list of types, an enum that is not
                of strings, and a required name that is not among the properties.
    llama.cpp   compiles the schema to a grammar, and fails on most patterns and on a large bound of a length.
"""

import json
import re
from typing import Any
from urllib.parse import unquote

from awp_celery.json_object import Json

PLAIN_NAME = re.compile(r"[A-Za-z0-9_.-]{1,64}")

# By type: the keywords that are kept and apply to it alone.
_KEYWORDS_OF_TYPE = {
    "string": ("enum", "pattern", "format", "minLength", "maxLength"),
    "integer": ("minimum", "maximum"),
    "number": ("minimum", "maximum"),
    "array": ("items", "minItems", "maxItems"),
    "object": ("properties", "required", "additionalProperties"),
    "boolean": (),
    "null": (),
}
_LENGTHS = ("minLength", "maxLength", "minItems", "maxItems")
# These are stated in the description if they cannot be kept. Any other keyword that is not kept tells the model
# nothing.
_WORTH_STATING = frozenset(
    {
        *("type", "enum", "const", "pattern", "format", "examples", *_LENGTHS),
        *(
            "minimum",
            "maximum",
            "exclusiveMinimum",
            "exclusiveMaximum",
            "multipleOf",
            "uniqueItems",
            "contains",
        ),
        *("minProperties", "maxProperties", "propertyNames", "patternProperties", "dependentRequired"),
        *("dependentSchemas", "dependencies", "not", "if", "then", "else"),
    }
)
# Anchored, with no escape, group or count above 99.
_SIMPLE_PATTERN = re.compile(r"\^(?!.*\d{3})(?!.*[*+?}]\?)[^\\(|$]*\$")
# llama.cpp fails at 2,000 repetitions, and multiplies those that are nested.
_LARGEST_LENGTH = 1000
_DEEPEST = 40
# References are written out in place until they have added this many times the schema's own size.
_MOST_GROWTH = 3


def reshape(schema: Json, *, plain_names: bool) -> Json:
    """`plain_names` also moves each parameter whose name is not a `PLAIN_NAME` into the description."""
    root = _Reshaper(schema).reshape(schema | {"type": "object"}, depth=0, is_root=True)
    root = {"type": "object", "properties": {}} | root | {"type": "object"}
    root.pop("enum", None)
    odd = {name: child for name, child in root["properties"].items() if not PLAIN_NAME.fullmatch(name)}
    if not plain_names or not odd:
        return root
    required = root.get("required", [])
    note = f"It also takes these parameters: {_compact(odd)}."
    if odd_required := [name for name in required if name in odd]:
        note += f" Of them, these are required: {_compact(odd_required)}."
        root["required"] = [name for name in required if name not in odd]
    root["properties"] = {name: child for name, child in root["properties"].items() if name not in odd}
    return _described(root | {"additionalProperties": True}, note)


def types_of(schema: Json) -> list[str]:
    """The types that a schema names. It is empty if it names none, or one that JSON Schema does not have."""
    declared = schema.get("type")
    types = declared if isinstance(declared, list) else [declared]
    names = [name for name in types if isinstance(name, str) and name in _KEYWORDS_OF_TYPE]
    return names if names == types else []


def resolve(root: Json, reference: object) -> Json | None:
    """The schema that a reference points to, or None if that is not a part of `root`."""
    if not isinstance(reference, str) or not (reference == "#" or reference.startswith("#/")):
        return None
    target: Any = root
    for step in unquote(reference).split("/")[1:]:
        key = step.replace("~1", "/").replace("~0", "~")
        try:
            target = target[int(key)] if isinstance(target, list) else target[key]
        except (LookupError, TypeError, ValueError):
            return None
    return target if isinstance(target, dict) else None


class _Reshaper:
    """One schema's rewriting. It tracks the references that are being written out, and the room left for more."""

    def __init__(self, root: Json) -> None:
        self._root = root
        self._open_references = ["#"]
        self._room = _MOST_GROWTH * len(_compact(root))

    def reshape(self, schema: object, depth: int, is_root: bool = False) -> Json:
        if not isinstance(schema, dict) or depth > _DEEPEST:
            return {}
        depth += 1
        result = _own_keywords(schema)
        result |= self._object_keywords(schema, depth)
        result = _both(result, self._array_keywords(schema, depth))
        if "$ref" in schema:
            result = _both(result, self._referred(schema["$ref"], depth, is_root))
        for part in _list_at(schema, "allOf"):
            result = _both(result, self.reshape(part, depth, is_root))
        for keyword in ("anyOf", "oneOf"):
            if branches := [self.reshape(branch, depth, is_root) for branch in _list_at(schema, keyword)]:
                result = _with_alternatives(result, branches, is_root)
        if result.get("required"):
            properties = result.get("properties", {})
            result["properties"] = properties | {
                name: properties.get(name, {}) for name in result["required"]
            }
        return _with_one_type(result, is_root)

    def _object_keywords(self, schema: Json, depth: int) -> Json:
        result: Json = {}
        if isinstance(properties := schema.get("properties"), dict):
            result["properties"] = {name: self.reshape(child, depth) for name, child in properties.items()}
        if isinstance(required := schema.get("required"), list):
            result["required"] = list(dict.fromkeys(name for name in required if isinstance(name, str)))
        others = schema.get("additionalProperties")
        if "patternProperties" in schema:  # What those matched would now count as additional.
            result["additionalProperties"] = True
        elif others is not None:
            result["additionalProperties"] = (
                others if isinstance(others, bool) else self.reshape(others, depth)
            )
        return result

    def _array_keywords(self, schema: Json, depth: int) -> Json:
        positions, rest = _list_at(schema, "prefixItems"), schema.get("items")
        if isinstance(rest, list):  # Older drafts write a tuple so.
            positions, rest = rest, schema.get("additionalItems")
        if not positions:
            has_items = rest is not None or "array" in types_of(schema)
            return {"items": self.reshape(rest, depth)} if has_items else {}
        in_order = [self.reshape(position, depth) for position in positions]
        has_no_more = rest is False or schema.get("maxItems") == len(positions)
        items = _either(in_order if has_no_more else [*in_order, self.reshape(rest, depth)])
        return {"items": items, "description": f"Its items begin, in order: {_compact(in_order)}."}

    def _referred(self, reference: object, depth: int, is_root: bool) -> Json:
        target = resolve(self._root, reference)
        if target is None:
            return {}
        size = len(_compact(target))
        if reference in self._open_references or size > self._room:
            name = str(reference).rpartition("/")[2]
            note = "It has the shape of the whole." if reference == "#" else f"It is a {name}."
            outline = {"type": target["type"]} if types_of(target) else {}
            return _described(self.reshape(outline, depth, is_root), note)
        self._room -= size
        self._open_references.append(str(reference))
        result = self.reshape(target, depth, is_root)
        self._open_references.pop()
        return result


def _own_keywords(schema: Json) -> Json:
    """The keywords of one level that hold no schema."""
    if isinstance(schema.get("const"), str):
        schema = {keyword: value for keyword, value in schema.items() if keyword != "const"} | {
            "enum": [schema["const"]]
        }
    kept: Json = {}
    lost: Json = {}
    for keyword, value in schema.items():
        if _is_portable(keyword, value):
            kept[keyword] = value
        elif keyword in _WORTH_STATING:
            lost[keyword] = value
    if "enum" in kept:
        kept.setdefault("type", "string")
    return _described(kept, f"It also keeps to {_compact(lost)}.") if lost else kept


def _is_portable(keyword: str, value: Any) -> bool:
    if keyword == "type":
        return bool(types_of({"type": value}))
    if keyword in ("description", "title"):
        return isinstance(value, str)
    if keyword == "enum":
        return (
            isinstance(value, list) and bool(value) and all(isinstance(each, str) and each for each in value)
        )
    if keyword == "pattern":
        return isinstance(value, str) and bool(_SIMPLE_PATTERN.fullmatch(value))
    if keyword == "format":
        return bool(value == "date-time")
    if keyword in _LENGTHS:
        return type(value) is int and 0 <= value <= _LARGEST_LENGTH
    if keyword in ("minimum", "maximum"):
        return type(value) in (int, float)
    return keyword in ("default", "nullable")


def _with_one_type(schema: Json, is_root: bool) -> Json:
    """The schema with a list of types turned into alternatives."""
    types = schema.get("type")
    if not isinstance(types, list):
        return schema
    if is_root or len(types) == 1:
        return schema | {"type": "object" if is_root else types[0]}
    branches = []
    moved = {"type"}
    for name in types:
        own = {keyword: schema[keyword] for keyword in _KEYWORDS_OF_TYPE[name] if keyword in schema}
        branches.append({"type": name, **own})
        moved.update(own)
    if "anyOf" in schema:
        return {keyword: value for keyword, value in schema.items() if keyword != "type"}
    return {keyword: value for keyword, value in schema.items() if keyword not in moved} | {"anyOf": branches}


def _with_alternatives(schema: Json, branches: list[Json], is_root: bool) -> Json:
    if is_root or "properties" in schema:
        return _both(schema, _as_one_object(branches, schema.get("properties", {})))
    if "anyOf" not in schema and all(map(_has_a_type, branches)):
        return schema | {"anyOf": branches}
    return _described(schema, f"It fits one of {_compact(branches)}.")


def _as_one_object(branches: list[Json], declared: Json) -> Json:
    """One schema for the objects that any branch admits. `declared` has the properties that are described already."""
    names = dict.fromkeys(name for branch in branches for name in branch.get("properties", {}))
    properties = {}
    for name in names:
        variants = [branch["properties"][name] for branch in branches if name in branch.get("properties", {})]
        silent = [branch for branch in branches if name not in branch.get("properties", {})]
        if declared.get(name) and not any(variants):
            continue
        if all(branch.get("additionalProperties") is False for branch in silent):
            properties[name] = _either(variants)
        elif known := _either([variant for variant in variants if variant]):
            # A branch that does not mention it allows it any value.
            properties[name] = {"description": f"Where it is used, it fits {_compact(known)}."}
        else:
            properties[name] = {}
    merged: Json = {"properties": properties}
    if required := [name for name in names if all(name in branch.get("required", ()) for branch in branches)]:
        merged["required"] = required
    return _described(merged, f"Give one of these sets: {' or '.join(map(_outline, branches))}.")


def _outline(branch: Json) -> str:
    """An object's property names, as in `(kind="book", isbn, optional title)`."""
    entries = []
    for name, child in branch.get("properties", {}).items():
        entry = name if name in branch.get("required", ()) else f"optional {name}"
        values = child.get("enum", ())
        entries.append(f"{entry}={_compact(values[0])}" if len(values) == 1 else entry)
    outline = f"({', '.join(entries)})"
    return f"{outline} [{branch['description']}]" if branch.get("description") else outline


def _either(variants: list[Json]) -> Json:
    """A schema for what any of the variants admits."""
    distinct = list({_compact(variant): variant for variant in variants}.values())
    if len(distinct) == 1:
        return distinct[0]
    return {"anyOf": distinct} if distinct and all(map(_has_a_type, distinct)) else {}


def _both(first: Json, second: Json) -> Json:
    """A schema for what both admit. Of a keyword that both have, it may keep only the first's."""
    merged = first | {keyword: value for keyword, value in second.items() if keyword not in first}
    if "properties" in first and "properties" in second:
        names = first["properties"] | second["properties"]
        merged["properties"] = {
            name: _both(first["properties"].get(name, {}), second["properties"].get(name, {}))
            for name in names
        }
    if "required" in first and "required" in second:
        merged["required"] = list(dict.fromkeys([*first["required"], *second["required"]]))
    if "items" in first and "items" in second:
        merged["items"] = _both(first["items"], second["items"])
    if second.get("description") and second["description"] not in merged["description"]:
        return _described(merged, second["description"])
    return merged


def _has_a_type(schema: Json) -> bool:
    return "type" in schema or "anyOf" in schema


def _described(schema: Json, note: str) -> Json:
    return schema | {"description": f"{schema.get('description', '')} {note}".lstrip()}


def _list_at(schema: Json, keyword: str) -> list[Any]:
    value = schema.get(keyword)
    return value if isinstance(value, list) else []


def _compact(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
