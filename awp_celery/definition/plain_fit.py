"""Recognises at little cost a value that fits a simple schema, as most results do.

This never says that a value is wrong. Whatever it is unsure of goes to `schema_check`, which has the last word.
"""

from typing import Any

_ANNOTATIONS = frozenset({"title", "description", "default", "examples", "$comment"})
_TYPE_NAMES = {
    str: ("string",),
    int: ("integer", "number"),
    float: ("number",),
    bool: ("boolean",),
    type(None): ("null",),
    list: ("array",),
    dict: ("object",),
}
_NUMBERS = (int, float)
_MOST_DEPTH = 16


def plainly_fits(schema: Any, value: Any, depth: int = 0) -> bool:
    """True only if the value fits the schema, and that has none but the commonest keywords where it applies."""
    kind = type(value)
    if type(schema) is not dict or kind not in _TYPE_NAMES or depth > _MOST_DEPTH:
        return False
    for keyword, rule in schema.items():
        if keyword == "type":
            holds = rule in _TYPE_NAMES[kind]
        elif keyword == "properties":
            holds = kind is dict and type(rule) is dict and _properties_fit(rule, value, depth + 1)
        elif keyword == "required":
            holds = kind is dict and type(rule) is list and all(type(n) is str and n in value for n in rule)
        elif keyword == "minimum":
            holds = kind in _NUMBERS and type(rule) in _NUMBERS and value >= rule
        elif keyword == "maximum":
            holds = kind in _NUMBERS and type(rule) in _NUMBERS and value <= rule
        elif keyword == "items":
            holds = (
                kind is list and type(rule) is dict and all(plainly_fits(rule, v, depth + 1) for v in value)
            )
        elif keyword == "enum":
            holds = kind is str and type(rule) is list and value in rule
        elif keyword == "additionalProperties":
            named = schema.get("properties")
            holds = rule is True or (kind is dict and type(named) is dict and value.keys() <= named.keys())
        else:
            holds = keyword in _ANNOTATIONS
        if not holds:
            return False
    return True


def _properties_fit(rules: dict[str, Any], value: dict[str, Any], depth: int) -> bool:
    return all(plainly_fits(rules[name], item, depth) for name, item in value.items() if name in rules)
