"""The tools that exist for one attempt, from every source.

The fixed tools are known without asking anyone. Those of MCP servers and the generated ones come and go.
"""

from collections.abc import Mapping

from awp_celery.lazy import cached_property
from awp_celery.runlog.tool_specs import ToolDescription, describe_generated
from awp_celery.tools import arithmetic, board, code, files, packages, repo_fact, shell, web
from awp_celery.tools.access import CODE_TOOL, Grant, matches, shared_memory_tools
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated.creation import creation_tools, registered_specs, registered_tool
from awp_celery.tools.generated.induction import inducing
from awp_celery.tools.imported_files import workflow_tools
from awp_celery.tools.mcp_servers import server_tools
from awp_celery.tools.memory import calls as memory
from awp_celery.tools.messages import calls as messages
from awp_celery.tools.plugins import load_plugins
from awp_celery.tools.types import Scope, Tool

# The modules whose `TOOLS` exist in every run. An agent's grant says which of them it may call.
_FAMILIES = (arithmetic, code, files, memory, messages, packages, repo_fact, shell, web)
BUILT_IN = {tool.name: tool for family in _FAMILIES for tool in family.TOOLS}


class Registry:
    """Finds a tool by its name, and describes those that come and go."""

    def __init__(self, scope: Scope, grant: Grant, own: Mapping[str, Tool]) -> None:
        """`own` are the tools that act on the calling step itself."""
        self._own = own
        self._scope = scope
        self._grant = grant

    def find(self, name: str) -> Tool | None:
        """The tool of this name, whether or not the agent may call it.

        Raises ToolError if the name is in the namespace of an MCP server that cannot be reached.
        """
        if name in self.fixed:
            return self.fixed[name]
        namespace = name.partition(".")[0]
        if namespace in self._scope.settings.mcp_servers:
            return server_tools(self._scope, namespace).get(name)
        return registered_tool(self._scope, name)

    @cached_property
    def fixed(self) -> dict[str, Tool]:
        """The tools that are the same whenever the step runs on this worker.

        Of two tools with one name, the workflow's wins over the operator's, and that over ours.
        """
        workflow = self._scope.workflow
        code_mode = self._grant.code_mode
        tools = {**BUILT_IN, **self._own}
        tools |= {tool.name: tool for tool in creation_tools(code_mode)}
        shared = shared_memory_tools(workflow)
        tools |= {tool.name: tool for tool in board.TOOLS if tool.name in shared}
        if code_mode.tool_creation and workflow.loop:
            tools[CODE_TOOL] = inducing(tools[CODE_TOOL], code_mode)
        plugins = load_plugins()
        custom = (
            workflow_tools(self._scope, self._is_granted) if self._grant.allowed else custom_tools(workflow)
        )
        for name, warning in plugins.broken.items():
            if self._is_granted(name) and name not in custom:
                self._scope.warn(warning)
        self._warn_of_uninjected(custom.keys() - custom_tools(workflow).keys())
        return {**tools, **plugins.tools, **custom}

    def _warn_of_uninjected(self, registered: set[str]) -> None:
        """A grant is made before any file is imported, so `auto_inject` misses the tools that only an import shows."""
        section = self._scope.workflow.manifest.custom_tools
        if not (section.auto_inject and "auto_inject" in section.model_fields_set and self._scope.agent):
            return
        if missed := sorted(name for name in registered if not matches(name, self._grant.allowed)):
            self._scope.warn(
                f"auto_inject does not grant {', '.join(missed)}, which a file registers only as it runs. "
                "Add that to capabilities.tools.allowed."
            )

    def _is_granted(self, name: str) -> bool:
        return not self._grant.refusal(name)

    @property
    def may_change(self) -> bool:
        """Whether the grant reaches any tools that come and go."""
        return bool(self._servers or self._has_generated)

    def describe_changing(self) -> list[ToolDescription]:
        """Describe the tools of MCP servers and the generated tools that the agent may call at this moment."""
        found = []
        for server in self._servers:
            found += self._describe_server(server)
        if self._has_generated and not self._grant.read_only:
            found += [describe_generated(spec) for spec in registered_specs(self._scope).values()]
        return [each for each in found if not self._grant.refusal(each["name"])]

    def _describe_server(self, server: str) -> list[ToolDescription]:
        """Describe a server's tools. If it cannot be reached, warn, and let the agent go on without them."""
        scope = self._scope
        try:
            tools = server_tools(scope, server).values()
        except ToolError as error:
            scope.warn(f"{scope.caller} runs without the tools of {server}. {error.message}")
            return []
        may_write = not self._grant.read_only
        return [describe(tool) for tool in tools if may_write or tool.read_only]

    @property
    def _servers(self) -> list[str]:
        """The MCP servers that the grant reaches."""
        return [name for name in self._scope.settings.mcp_servers if self._grant.may_use_namespace(name)]

    @property
    def _has_generated(self) -> bool:
        """Whether the run can have generated tools in a namespace that the grant reaches."""
        workflow = self._scope.workflow
        config = workflow.manifest.dynamic_tools
        is_reached = any(self._grant.may_use_namespace(space.name) for space in config.allowed_namespaces)
        return is_reached and bool(config.enabled or workflow.loop)


def describe(tool: Tool) -> ToolDescription:
    return ToolDescription(name=tool.name, description=tool.description, parameters=tool.parameters)
