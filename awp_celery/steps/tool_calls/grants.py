"""What an agent's grant means for a tool: whether it is offered, whether a call is allowed, and for how long."""

from collections import Counter

from awp_celery.settings import Settings
from awp_celery.tools.access import CODE_TOOL, Grant
from awp_celery.tools.errors import ToolError
from awp_celery.tools.packages import INSTALL_TOOL
from awp_celery.tools.types import Tool


def is_offered(tool: Tool, grant: Grant, settings: Settings) -> bool:
    """Whether the agent is told that it has this tool."""
    if grant.read_only and not tool.read_only:
        return False
    if grant.refusal(tool.name):
        return False
    return tool.name != INSTALL_TOOL or settings.allow_pip_install


def check_call(tool: Tool, grant: Grant, made: Counter[str], *, in_code_block: bool) -> None:
    """Raise ToolError if a tool that the agent was granted may not be called here, or not once more.

    `made` counts the agent's calls so far, by the tool's name.
    """
    name = tool.name
    if in_code_block and not grant.in_sdk(name):
        raise ToolError(403, f"{name} is not part of the sdk.")
    if grant.read_only and not tool.read_only:
        raise ToolError(403, f"{name} can change things, and you may only read.")
    override = grant.options.overrides.get(name)
    own_cap = override.max_calls if override else None
    if has_reached(grant.options.max_calls, made.total()) or has_reached(own_cap, made[name]):
        raise ToolError(429, f"You have used up your calls of {name} (max_calls). Answer with what you have.")


def has_reached(max_calls: int | None, calls: int) -> bool:
    """Whether so many calls use up a `max_calls`. A value of 0 or None sets no cap."""
    return max_calls is not None and 0 < max_calls <= calls


def timeout_seconds(tool: Tool, grant: Grant) -> float:
    """How long a call may take. The narrowest setting that the author wrote wins over the tool's own limit."""
    options = grant.options
    override = options.overrides.get(tool.name)
    if override and override.timeout:
        return override.timeout
    execution = grant.code_mode.execution
    if tool.name == CODE_TOOL and "timeout" in execution.model_fields_set:
        return execution.timeout
    if "timeout_per_call" in options.model_fields_set:
        return options.timeout_per_call
    return tool.seconds or options.timeout_per_call
