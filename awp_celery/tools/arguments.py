"""Checks a call's arguments against its tool's schema."""

from collections.abc import Iterator
from typing import Any

from awp_celery.definition.schema_check import UnusableSchema
from awp_celery.json_object import Json
from awp_celery.llm.strict_json import Rounded
from awp_celery.tools.errors import ToolError
from awp_celery.tools.schemas import mended
from awp_celery.tools.types import Tool


def checked_arguments(tool: Tool, given: Json | None) -> Json:
    """The arguments as the tool gets them: without a model's slips, and with defaults unless it has its own.

    Raises ToolError if they do not fit the schema. Where that cannot be evaluated, the tool is left to judge them.
    """
    if given is None:
        raise ToolError(400, "The arguments are not a JSON object. Send them again as one.")
    try:
        arguments, problem = mended(tool.parameters, given)
        problem = problem or _lost_digits(tool, given)
    except UnusableSchema:
        arguments, problem = given, None
    except RecursionError:
        arguments, problem = given, "They are nested too deeply."
    if problem:
        raise ToolError(400, f"The arguments do not fit {tool.name}: {problem}")
    return arguments if tool.fills_defaults else with_defaults(tool, arguments)


def _lost_digits(tool: Tool, given: Json) -> str | None:
    """A sentence on a number that was too long for a float, unless a float is all that the tool takes there."""
    rounded = [path for path, value in _leaves(given) if isinstance(value, Rounded)]
    if not rounded:
        return None
    # Mending turns text back into a float only where the schema takes no text.
    tried, _ = mended(tool.parameters, _as_written(given))
    floats = {path for path, value in _leaves(tried) if isinstance(value, float)}
    for path in rounded:
        if path not in floats:
            return f"{'.'.join(path)}: a number this long loses digits, so send it as a string or round it."
    return None


def _leaves(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*path, str(key)))
    else:
        yield path, value


def _as_written(value: Any) -> Any:
    """The value with the text of each rounded number in its place."""
    if isinstance(value, dict):
        return {key: _as_written(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_written(item) for item in value]
    return value.written if isinstance(value, Rounded) else value


def with_defaults(tool: Tool, arguments: Json) -> Json:
    """The arguments, and the schema's default for each that is left out."""
    properties = tool.parameters.get("properties")
    if not isinstance(properties, dict):
        return arguments
    defaults = {
        name: rules["default"]
        for name, rules in properties.items()
        if isinstance(rules, dict) and "default" in rules
    }
    return defaults | arguments
