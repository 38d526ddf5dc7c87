"""Finds the fields that an agent's contract or schema marks as private."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

from awp_celery.definition.syntax.document import as_boolean

# No mark hides these two fields, because the engine and the shapes of AWP's data depend on them.
NEVER_PRIVATE = ("confidence", "task")

_SENSITIVE = ("sensitive", "x-awp-sensitive")
_SHAREABLE = ("shareable", "x-awp-shareable")
# The schemas under these keywords describe the same field, or the items of its list.
_SAME_FIELD = (
    "allOf",
    "anyOf",
    "oneOf",
    "then",
    "else",
    "items",
    "prefixItems",
    "additionalItems",
    "contains",
)
# The schemas under these keywords describe fields whose names the schema does not give.
_ANY_FIELD = ("additionalProperties", "unevaluatedProperties")

# A field's name, after that of the field around it if there is one.
Field = tuple[str, ...]


def marked_in(schema: Mapping[str, Any] | None) -> list[str]:
    """Privacy rules for the marked fields at any depth, such as `pin` and `customer.ssn`.

    A mark on the schema's root gives the rule `*`.
    """
    marked = (field for field, part in fields_of(schema) if _is_marked(part))
    return [".".join(field) or "*" for field in marked]


def fields_of(schema: Mapping[str, Any] | None) -> Iterator[tuple[Field, Mapping[str, Any]]]:
    """Each part of the schema, with the field that it describes.

    A field is known by its last two names only, which keeps the walk short even if the schema refers to itself.
    """
    pending: list[tuple[Field, Any]] = [((), schema)]
    seen: set[tuple[Field, int]] = set()
    while pending:
        field, part = pending.pop()
        if isinstance(part, list):
            pending += [(field, each) for each in part]
        elif isinstance(part, Mapping) and (field, id(part)) not in seen:
            seen.add((field, id(part)))
            yield field, part
            pending.append((field, _referred_to(part.get("$ref"), schema)))
            pending += [(field, part.get(keyword)) for keyword in _SAME_FIELD]
            pending += [((*field[-1:], name), inner) for name, inner in _inner_fields(part)]


def as_rule(name: str) -> str:
    """A field's name as a privacy rule.

    In a rule, a dot parts two names and `*?[` are wildcards. So each of these in the name becomes `?`, which
    matches it.
    """
    return re.sub(r"[.*\[]", "?", name)


def _inner_fields(part: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The name and the schema of each field directly inside this part. A field of unknown name is called `*`."""
    named = part.get("properties")
    if isinstance(named, Mapping):
        for name, inner in named.items():
            yield as_rule(name), inner
    by_pattern = part.get("patternProperties")
    if isinstance(by_pattern, Mapping):
        for inner in by_pattern.values():
            yield "*", inner
    for keyword in _ANY_FIELD:
        if keyword in part:
            yield "*", part[keyword]


def _is_marked(part: Mapping[str, Any]) -> bool:
    is_sensitive = any(as_boolean(part.get(keyword)) is True for keyword in _SENSITIVE)
    is_unshareable = any(as_boolean(part.get(keyword)) is False for keyword in _SHAREABLE)
    return is_sensitive or is_unshareable


def _referred_to(reference: object, schema: Any) -> Any:
    """What a `$ref` leads to within the schema, or None if it leads nowhere there."""
    if not isinstance(reference, str) or not reference.startswith("#"):
        return None
    if reference == "#":
        return schema
    if not reference.startswith("#/"):
        return _anchored(reference[1:], schema)
    for step in unquote(reference).split("/")[1:]:
        if isinstance(schema, list):
            schema = {str(index): each for index, each in enumerate(schema)}
        name = step.replace("~1", "/").replace("~0", "~")  # a JSON Pointer's two escapes
        schema = schema.get(name) if isinstance(schema, Mapping) else None
    return schema


def _anchored(anchor: str, schema: Mapping[str, Any]) -> list[Any]:
    """The parts that have this `$anchor`, among the schema's root and its definitions."""
    parts = [schema, *schema.get("$defs", {}).values(), *schema.get("definitions", {}).values()]
    return [part for part in parts if isinstance(part, Mapping) and part.get("$anchor") == anchor]
