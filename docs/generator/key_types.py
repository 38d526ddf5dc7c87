"""Puts the type and the default of a key into words."""

import json
import re
from typing import Any

from awp_celery.definition.editor.schemas import Schema
from docs.generator.markdown import code

_WORDS = {"string": "text", "integer": "whole number", "number": "number", "boolean": "boolean"}
_NOUN = re.compile(r"^(text|whole number|number|boolean|section|list|map)\b")
_ANY = "any value"


def type_in_words(schema: Schema) -> str:
    if "enum" in schema:
        return ", ".join(map(code, schema["enum"]))
    if "type" not in schema and "anyOf" in schema:
        forms = dict.fromkeys(map(type_in_words, schema["anyOf"]))
        return "; or ".join(forms) if any(" " in form for form in forms) else " or ".join(forms)
    if "properties" in schema:
        return "section"
    match schema.get("type"):
        case None:
            return _ANY
        case "array":
            return _collection("list", schema.get("items"))
        case "object":
            return _collection("map", schema.get("additionalProperties"))
        case name:
            return _WORDS[name] + _bounds(schema)


def default_in_words(value: Any) -> str:
    if isinstance(value, list):
        return "; ".join(map(default_in_words, value)) if isinstance(value[0], dict) else _each_as_code(value)
    if isinstance(value, dict):
        return _each_as_code(
            [each for each in value.values() if isinstance(each, str | float) and each != ""]
        )
    return _each_as_code([value])


def _each_as_code(values: list[Any]) -> str:
    return ", ".join(code(_as_yaml(value)) for value in values)


def _as_yaml(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value if isinstance(value, str) else json.dumps(value)


def _collection(noun: str, inner: object) -> str:
    if not isinstance(inner, dict) or type_in_words(inner) == _ANY:
        return noun
    forms = dict.fromkeys(type_in_words(form) for form in inner.get("anyOf", [inner]))
    plurals = (_NOUN.sub(r"\1s", form) for form in forms)
    return f"{noun} of {' or '.join(plurals)}"


def _bounds(schema: Schema) -> str:
    """The range of a number. That it is not negative goes without saying."""
    highest = schema.get("maximum")
    if "exclusiveMinimum" in schema:
        above = f" above {schema['exclusiveMinimum']:,}"
        return above if highest is None else f"{above}, up to {highest:,}"
    return "" if highest is None else f", {schema.get('minimum', 0):,} to {highest:,}"
