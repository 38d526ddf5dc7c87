"""The spec of a generated tool: all that is stored of it."""

from awp_celery.tools.types import ToolDescription


class GeneratedSpec(ToolDescription):
    # Python source that defines one function, `handler`, which takes the arguments by keyword.
    code: str


def describe_generated(spec: GeneratedSpec) -> ToolDescription:
    """What an agent is told of the tool, which is everything but its code."""
    return ToolDescription(name=spec["name"], description=spec["description"], parameters=spec["parameters"])
