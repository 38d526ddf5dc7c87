"""What an agent is told of a tool, and what is kept of a tool that an agent wrote. These shapes are stored."""

from typing import TypedDict

from awp_celery.json_object import Json


class ToolDescription(TypedDict):
    """What an agent is told of a tool. A step journals these, so that every replay offers the same tools."""

    name: str
    description: str
    # The JSON Schema of its arguments.
    parameters: Json


class GeneratedSpec(ToolDescription):
    """All that is stored of a tool that an agent wrote."""

    # Python source that defines one function, `handler`, which takes the arguments by keyword.
    code: str


def describe_generated(spec: GeneratedSpec) -> ToolDescription:
    """What an agent is told of the tool, which is everything but its code."""
    return ToolDescription(name=spec["name"], description=spec["description"], parameters=spec["parameters"])
