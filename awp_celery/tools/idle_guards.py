"""Warns of the guards that name nothing, as far as that can be told before a worker has the run."""

from awp_celery.definition.syntax.problems import MOST_PROBLEMS, Problem
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.idle_fields import idle_fields
from awp_celery.json_object import Json
from awp_celery.settings import Settings
from awp_celery.tools.plugins import installed_names
from awp_celery.tools.unmatched import Unmatched, unmatched_guards


def at_validation(workflow: Workflow, settings: Settings) -> list[Problem]:
    """The warnings for `validate`. This machine's MCP servers and plug-ins stand for the workers'."""
    return [*_about_tools(list(unmatched_guards(workflow)), settings), *idle_fields(workflow)]


def at_submit(workflow: Workflow, state: Json, settings: Settings) -> list[Problem]:
    """The warnings for a run that starts with this state.

    A worker may have tools that this machine lacks, so a name that could be one is left to the worker.
    """
    unmatched = [each for each in unmatched_guards(workflow) if each.is_plain_mistake]
    return [*_about_tools(unmatched, settings), *idle_fields(workflow, state)[:MOST_PROBLEMS]]


def _about_tools(unmatched: list[Unmatched], settings: Settings) -> list[Problem]:
    installed = installed_names() if unmatched else []
    problems = (each.problem(installed, settings.mcp_servers) for each in unmatched[:MOST_PROBLEMS])
    return [problem for problem in problems if problem]
