"""The tools that exist for one attempt, from every source."""

from collections.abc import Mapping

from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.tools import arithmetic, board, code, files, packages, repo_fact, shell, web
from awp_celery.tools.access import CODE_TOOL, Grant, shared_memory_tools
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated.creation import creation_tools, registered_specs, registered_tool
from awp_celery.tools.generated.induction import inducing
from awp_celery.tools.mcp_servers import server_tools
from awp_celery.tools.memory import calls as memory
from awp_celery.tools.messages import calls as messages
from awp_celery.tools.plugins import operator_tools
from awp_celery.tools.types import Scope, Tool

_FAMILIES = (arithmetic, code, files, memory, messages, packages, repo_fact, shell, web)
BUILT_IN = {tool.name: tool for family in _FAMILIES for tool in family.TOOLS}


class Registry:
    def __init__(self, scope: Scope, grant: Grant, own: Mapping[str, Tool]) -> None:
        """`own` are the tools that act on the calling step itself."""
        self._own = own
        self._scope = scope
        self._grant = grant

    def find(self, name: str) -> Tool | None:
        """Raises ToolError if the name is an MCP server's, and that cannot be reached."""
        if name in self.fixed:
            return self.fixed[name]
        namespace = name.partition(".")[0]
        if namespace in self._scope.settings.mcp_servers:
            return server_tools(self._scope, namespace).get(name)
        return registered_tool(self._scope, name)

    @cached_property
    def fixed(self) -> dict[str, Tool]:
        """The tools that are the same whenever the step runs on this worker."""
        code_mode = self._grant.code_mode
        tools = {**BUILT_IN, **self._own, **{tool.name: tool for tool in creation_tools(code_mode)}}
        shared = shared_memory_tools(self._scope.workflow)
        tools |= {tool.name: tool for tool in board.TOOLS if tool.name in shared}
        if code_mode.tool_creation and self._scope.workflow.loop:
            tools[CODE_TOOL] = inducing(tools[CODE_TOOL], code_mode)
        return {**tools, **operator_tools(), **custom_tools(self._scope.workflow)}

    @property
    def may_change(self) -> bool:
        return bool(self._servers or self._has_generated)

    def describe_changing(self) -> list[Json]:
        """Name, description and parameters of the tools that come and go: MCP servers' and generated ones."""
        found: list[Json] = []
        may_write = not self._grant.read_only
        for server in self._servers:
            try:
                tools = server_tools(self._scope, server).values()
                found += [describe(tool) for tool in tools if may_write or tool.read_only]
            except ToolError as error:
                self._scope.warn(f"{self._scope.caller} runs without the tools of {server}. {error.message}")
        if self._has_generated and may_write:
            specs = registered_specs(self._scope).values()
            found += [{part: spec[part] for part in ("name", "description", "parameters")} for spec in specs]
        return [each for each in found if not self._grant.refusal(each["name"])]

    @property
    def _servers(self) -> list[str]:
        return [name for name in self._scope.settings.mcp_servers if self._grant.may_use_namespace(name)]

    @property
    def _has_generated(self) -> bool:
        workflow = self._scope.workflow
        config = workflow.manifest.dynamic_tools
        wanted = any(self._grant.may_use_namespace(space.name) for space in config.allowed_namespaces)
        return wanted and bool(config.enabled or workflow.loop)


def describe(tool: Tool) -> Json:
    return {"name": tool.name, "description": tool.description, "parameters": tool.parameters}
