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
    """With the schema's defaults filled in."""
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
    return {name: rules["default"] for name, rules in properties.items() if "default" in rules} | arguments


def _as_declared(value: Any, declared: Any) -> Any:
    if isinstance(value, str) and declared in _PARSED_FROM_TEXT:
        with suppress(ValueError, RecursionError):
            parsed = json.loads(value)
            json.dumps(parsed, allow_nan=False)
            value = parsed
    if declared == "integer" and isinstance(value, float) and value.is_integer():
        return int(value)
    return value
