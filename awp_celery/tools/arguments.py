"""Checks a call's arguments against its tool's schema."""

import json
from contextlib import suppress
from typing import Any

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.schemas import breaches
from awp_celery.tools.types import Tool

_PARSED_FROM_TEXT = ("integer", "number", "boolean", "array", "object")


def checked_arguments(tool: Tool, given: Json | None) -> Json:
    """The arguments as the tool gets them, with the schema's defaults filled in.

    Raises ToolError if they do not fit the schema.
    """
    if given is None:
        raise ToolError(400, "The arguments are not a JSON object. Send them again as one.")
    properties = {
        name: rules
        for name, rules in tool.parameters.get("properties", {}).items()
        if isinstance(rules, dict)
    }
    required = tool.parameters.get("required", ())
    # Models send null for an argument they mean to leave out, and "3" for 3.
    arguments = {
        name: _as_declared(value, properties.get(name, {}).get("type"))
        for name, value in given.items()
        if value is not None or name in required
    }
    if problem := breaches(tool.parameters, arguments):
        raise ToolError(400, f"The arguments do not fit {tool.name}: {problem}")
    defaults = {name: rules["default"] for name, rules in properties.items() if "default" in rules}
    return defaults | arguments


def parse_json(text: str) -> Any:
    """The value that JSON text spells. Raises ValueError for a NaN or an infinity too, which cannot be stored."""
    value = json.loads(text)
    json.dumps(value, allow_nan=False)
    return value


def _as_declared(value: Any, declared: Any) -> Any:
    """The value as the JSON type that is declared for it, if it is that type written as text or as a float."""
    if isinstance(value, str) and declared in _PARSED_FROM_TEXT:
        with suppress(ValueError, RecursionError):
            value = parse_json(value)
    if declared == "integer" and isinstance(value, float) and value.is_integer():
        return int(value)
    return value
