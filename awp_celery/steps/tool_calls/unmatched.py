"""Looks among a worker's own tools for a match to the guards that match none of the workflow's.

Only a worker knows its plug-ins and MCP servers, so only a step can say for certain that a guard names no tool.
"""

from collections.abc import Iterable

from awp_celery.definition.syntax.problems import MOST_PROBLEMS
from awp_celery.definition.workflow import Workflow
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.journal import digest_of
from awp_celery.tools.access import Grant
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated.creation import registered_specs
from awp_celery.tools.imported_files import workflow_tools
from awp_celery.tools.mcp_servers import server_tools
from awp_celery.tools.near_names import nearly_names
from awp_celery.tools.plugins import operator_tools
from awp_celery.tools.types import Scope
from awp_celery.tools.unmatched import Unmatched, unmatched_guards


def warn_of_unmatched(attempt: Attempt, scope: Scope, grant: Grant) -> None:
    """Warn of each guard that matches no tool here, unless the run has that warning already.

    This is called before an agent's first model call.
    """
    candidates = unmatched_guards(attempt.workflow)[:MOST_PROBLEMS]
    unmatched = [each for each in candidates if not each.is_named_in(attempt.run_warnings)]
    # Workers of another queue may have the tool, so there a step speaks only of what it may call.
    if attempt.run.routed and _names_queues(attempt.workflow):
        unmatched = [each for each in unmatched if grant.may_use_namespace(each.namespace)]
    servers = _servers_named(scope, unmatched)
    # Once money is spent, a step does not wait for a server that it has no use for.
    if attempt.run_has_spent:
        servers = [name for name in servers if grant.may_use_namespace(name)]
    if not unmatched:
        return
    installed, answered = _installed(scope, servers)
    unlisted = attempt.settings.mcp_servers.keys() - answered
    for each in unmatched:
        if problem := each.problem(installed, unlisted):
            attempt.warn_at_once(f"unmatched|{digest_of(str(problem))}", str(problem))


def approval_meant_for(scope: Scope, tool: str, patterns: list[str]) -> str | None:
    """The one of these approvals that matches no tool and nearly names this one, if there is any."""
    for each in unmatched_guards(scope.workflow):
        pattern = each.guard.name
        if each.guard.kind != "approval" or pattern not in patterns or not nearly_names(pattern, tool):
            continue
        # A server that cannot be reached has no tools, which errs on the side of asking.
        installed, _ = _installed(scope, _servers_named(scope, [each]))
        generated = registered_specs(scope) if each.awaits_generated else {}
        if not each.matches_any([*installed, *generated]):
            return pattern
    return None


def _servers_named(scope: Scope, unmatched: list[Unmatched]) -> list[str]:
    """The MCP servers whose tools have a bearing on any of these guards."""
    return [name for name in scope.settings.mcp_servers if any(each.is_about(name) for each in unmatched)]


def _installed(scope: Scope, servers: Iterable[str]) -> tuple[list[str], list[str]]:
    """The names of the tools that only a worker knows, with those of these servers, and the servers that answered."""
    tools = [*operator_tools(), *workflow_tools(scope, is_wanted=lambda name: False)]
    answered = []
    for server in servers:
        try:
            tools += server_tools(scope, server)
        except ToolError:
            continue  # A step that needs the server warns of that itself.
        answered.append(server)
    return tools, answered


def _names_queues(workflow: Workflow) -> bool:
    """Whether any node or agent, in the submitted workflow or a subworkflow, asks for a queue of its own."""
    outermost = workflow.outermost or workflow
    for each in outermost.with_subworkflows():
        if any(node.queue for node in each.nodes.values()):
            return True
        if any(agent.file.runtime.queue for agent in each.agent_folders.values()):
            return True
    return False
