"""Fits a JSON Schema to the subset that providers can enforce while the model writes."""

from awp_celery.json_object import Json

# The keywords that are passed on as they are.
_SHAPE = frozenset({"type", "enum", "const", "description", "title", "required", "additionalProperties"})
# Leaving one of these out admits more answers and never fewer. The caller checks them afterwards.
_DROPPABLE = frozenset(
    {
        *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"),
        *("minLength", "maxLength", "pattern", "format", "minItems", "maxItems", "uniqueItems"),
        *("default", "examples", "$schema", "$id", "$comment"),
    }
)


class _Unenforceable(Exception):
    """Some part of the schema cannot be put in the subset."""


def enforceable(schema: Json, *, all_required: bool) -> Json | None:
    """The schema without its value bounds, or None if enforcing it would rule out a valid answer.

    Providers enforce closed objects only, and closing an open one would leave the model no way to fill it.
    `all_required` is for a provider that also refuses an object with an optional property.
    """
    if schema.get("type") != "object":
        return None
    try:
        return _reduce(schema, all_required)
    except _Unenforceable:
        return None


def _reduce(schema: object, all_required: bool) -> Json:
    if not isinstance(schema, dict) or not _has_fixed_shape(schema, all_required):
        raise _Unenforceable
    reduced: Json = {}
    for keyword, value in schema.items():
        if keyword == "properties":
            reduced[keyword] = {name: _reduce(child, all_required) for name, child in value.items()}
        elif keyword == "items":
            reduced[keyword] = _reduce(value, all_required)
        elif keyword == "anyOf":
            reduced[keyword] = [_reduce(child, all_required) for child in value]
        elif keyword in _SHAPE:
            reduced[keyword] = value
        elif keyword not in _DROPPABLE:
            raise _Unenforceable
    return reduced


def _has_fixed_shape(schema: Json, all_required: bool) -> bool:
    """Whether this level of a schema names its type, an array's items, and every property of an object."""
    if "type" not in schema and "anyOf" not in schema:
        return False
    declared = schema.get("type")
    types = declared if isinstance(declared, list) else [declared]
    if "array" in types and "items" not in schema:
        return False
    if "object" not in types:
        return True
    is_closed = schema.get("additionalProperties") is False and "properties" in schema
    if is_closed and all_required:
        return set(schema.get("required", ())) == set(schema["properties"])
    return is_closed
