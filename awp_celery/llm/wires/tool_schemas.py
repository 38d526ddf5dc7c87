"""Gives a tool's parameter schema in a form that the provider accepts.

Every request carries every tool, so one schema that a provider refuses would fail them all. A schema that keeps the
provider's rules goes as it is. Any other goes through `portable_schema.py`, which admits no less than the original.
"""

import json
from collections.abc import Iterator

from awp_celery.json_object import Json
from awp_celery.llm.wires import portable_schema
from awp_celery.sized_cache import cached_by_text

# Neither OpenAI nor Anthropic takes these at the root.
_NOT_AT_THE_ROOT = ("anyOf", "oneOf", "allOf", "not", "enum", "const", "$ref")
_HOLD_ONE_SCHEMA = ("items", "additionalProperties", "not", "if", "then", "else", "contains", "propertyNames")
_HOLD_A_LIST = ("anyOf", "oneOf", "allOf", "prefixItems")
_HOLD_A_MAPPING = ("properties", "patternProperties", "$defs", "definitions")
# The type that JSON Schema 2020-12 gives a keyword which older drafts and hand-written schemas often give another.
_KEYWORD_TYPES: dict[str, type | tuple[type, ...]] = {
    "required": list,
    "enum": list,
    "description": str,
    "items": dict,
    "exclusiveMinimum": (int, float),
    "exclusiveMaximum": (int, float),
    **dict.fromkeys(_HOLD_A_LIST, list),
    **dict.fromkeys(_HOLD_A_MAPPING, dict),
}


def as_sent(parameters: Json, rules: str) -> Json:
    """The schema to send under a provider's `tool_schema_rules`. The result is shared, and must not be changed."""
    return _fitted(json.dumps(parameters, default=str, skipkeys=True), rules)


@cached_by_text
def _fitted(schema_text: str, rules: str) -> Json:
    schema: Json = {"type": "object", "properties": {}} | json.loads(schema_text)
    if rules != "all" and _keeps_rules(schema, rules):
        return schema
    reshaped = portable_schema.reshape(schema, plain_names=rules != "openai")
    return schema if reshaped == schema else reshaped


def _keeps_rules(schema: Json, rules: str) -> bool:
    if schema["type"] != "object" or any(keyword in schema for keyword in _NOT_AT_THE_ROOT):
        return False
    for level in _levels(schema):
        if not _is_well_formed(level, schema):
            return False
        if rules == "openai" and "array" in portable_schema.types_of(level) and "items" not in level:
            return False
    return rules == "openai" or all(map(portable_schema.PLAIN_NAME.fullmatch, schema["properties"]))


def _levels(root: Json) -> Iterator[Json]:
    """The schema and every one inside it. The caller stops at the first that is not well formed."""
    waiting: list[object] = [root]
    while waiting:
        level = waiting.pop()
        if not isinstance(level, dict):
            continue
        yield level
        waiting += [level[keyword] for keyword in _HOLD_ONE_SCHEMA if keyword in level]
        waiting += [child for keyword in _HOLD_A_LIST for child in level.get(keyword, ())]
        waiting += [child for keyword in _HOLD_A_MAPPING for child in level.get(keyword, {}).values()]


def _is_well_formed(level: Json, root: Json) -> bool:
    for keyword, value in level.items():
        expected = _KEYWORD_TYPES.get(keyword)
        if expected and (isinstance(value, bool) or not isinstance(value, expected)):
            return False
    if "type" in level and not portable_schema.types_of(level):
        return False
    if not all(isinstance(child, dict | bool) for child in level.get("properties", {}).values()):
        return False
    return "$ref" not in level or portable_schema.resolve(root, level["$ref"]) is not None
