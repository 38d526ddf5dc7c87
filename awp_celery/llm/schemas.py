"""Fits a JSON Schema to the subset that providers can enforce while the model writes."""

from awp_celery.json_object import Json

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
    pass


def enforceable(schema: Json, *, all_required: bool) -> Json | None:
    """The schema without its value bounds, or None if enforcing it would rule out a valid answer.

    Providers enforce closed objects only, and closing an open one would leave the model no way to fill it.
    """
    try:
        return _reduce(schema, all_required) if schema.get("type") == "object" else None
    except _Unenforceable:
        return None


def _reduce(schema: object, all_required: bool) -> Json:
    if not isinstance(schema, dict) or not ("type" in schema or "anyOf" in schema):
        raise _Unenforceable
    types = schema["type"] if isinstance(schema.get("type"), list) else [schema.get("type")]
    if "array" in types and "items" not in schema:
        raise _Unenforceable
    if "object" in types:
        if schema.get("additionalProperties") is not False or "properties" not in schema:
            raise _Unenforceable
        if all_required and set(schema.get("required", ())) != set(schema["properties"]):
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
