"""Checks a call's arguments against its tool's schema."""

from awp_celery.definition.schema_check import UnusableSchema
from awp_celery.json_object import Json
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
    except UnusableSchema:
        arguments, problem = given, None
    except RecursionError:
        arguments, problem = given, "They are nested too deeply."
    if problem:
        raise ToolError(400, f"The arguments do not fit {tool.name}: {problem}")
    return arguments if tool.fills_defaults else with_defaults(tool, arguments)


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
