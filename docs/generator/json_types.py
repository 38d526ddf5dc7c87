"""Puts into words the type in a JSON Schema that Pydantic made, with a link to each shape that it names."""

from typing import Any

from docs.generator.key_types import type_in_words
from docs.generator.markdown import code, link


def described_type(schema: dict[str, Any], *, says_null: bool = True) -> str:
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return link(code(name), name)
    if "anyOf" in schema:
        forms = (form for form in schema["anyOf"] if says_null or form.get("type") != "null")
        return " or ".join(map(described_type, forms))
    match schema.get("type"):
        case "null":
            return "null"
        case "array" if schema.get("items"):
            return f"list of {described_type(schema['items'])}"
        case "object" if isinstance(schema.get("additionalProperties"), dict):
            return f"map of {described_type(schema['additionalProperties'])}"
    return type_in_words({key: _whole(value) for key, value in schema.items()})


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
