"""Checks the nodes that an agent asks for."""

import re
from collections.abc import Collection
from graphlib import CycleError

from awp_celery.definition.loading.parts import agent_named
from awp_celery.definition.workflow import Agent
from awp_celery.engine.graph.shape import levels
from awp_celery.json_object import Json
from awp_celery.steps.agent.team.lending import under_worker_policy
from awp_celery.steps.attempt import Attempt
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated.checks import as_schema
from awp_celery.tools.types import parameters

_NAMES = {"type": "array", "items": {"type": "string"}}
# What can be said of an agent, whether it is added as a node or spawned.
PROFILE: dict[str, Json] = {
    "task": {"type": "string", "minLength": 1},
    "agent": {"type": "string", "description": "One of the workflow's agents. Omit for one like you."},
    "tools": {**_NAMES, "description": "Narrows its tools."},
    "untrusted": {"type": "boolean", "description": "It reads untrusted content, so it may only read."},
    "context": {"enum": ["none", "system", "full"]},
    "output_schema": {"type": "object"},
    "max_turns": {"type": "integer", "minimum": 1},
    "max_seconds": {"type": "number", "exclusiveMinimum": 0},
}
NODE = parameters(
    ["id", "task"],
    id={"type": "string"},
    depends_on=_NAMES,
    policy={"enum": ["all_succeed", "accept_partial", "all_terminal", "optional"]},
    **PROFILE,
)
_DEFAULTS: Json = {"depends_on": [], "policy": "all_succeed", "context": "none"}


def checked_batch(attempt: Attempt, given: list[Json], taken: Collection[str]) -> list[Json]:
    """The nodes with their defaults, each after those it depends on."""
    for name in dict.fromkeys(node["agent"] for node in given if "agent" in node):
        _check_agent(attempt, name)
    for node in given:
        if _borrows_a_name(attempt, node):
            raise ToolError(
                409, f"Nothing was added: a channel's access list names {node['id']}. Choose another name."
            )
    return _ordered(_by_id(given, taken))


def agent_of(attempt: Attempt, node: Json) -> Agent | None:
    return agent_named(attempt.workflow, node["agent"], attempt.settings.limits) if "agent" in node else None


def outside_dependencies(nodes: list[Json], known: Collection[str]) -> list[str]:
    inside = {node["id"] for node in nodes}
    return sorted(
        {name for node in nodes for name in node["depends_on"] if name not in inside and name not in known}
    )


def _check_agent(attempt: Attempt, name: str) -> None:
    if under_worker_policy(attempt):
        raise ToolError(403, "A delegated worker can only start agents like itself. Leave `agent` out.")
    if agent_named(attempt.workflow, name, attempt.settings.limits) is None:
        known = sorted({path.split("/")[1] for path in attempt.workflow.bundle.under("agents")})
        raise ToolError(404, f"There is no usable agent {name[:100]}. The workflow has: {', '.join(known)}.")


def _borrows_a_name(attempt: Attempt, node: Json) -> bool:
    """A listed name is open only to the agent whose own id it is."""
    channels = attempt.workflow.manifest.communication.channels
    if not any(node["id"] in (*each.acl.publishers, *each.acl.subscribers) for each in channels):
        return False
    agent = agent_of(attempt, node)
    return agent is None or agent.id != node["id"]


def _by_id(given: list[Json], taken: Collection[str]) -> dict[str, Json]:
    nodes: dict[str, Json] = {}
    for node in given:
        name = node["id"]
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name):
            raise ToolError(
                400, f"Nothing was added: {name!r} cannot be an id. Use letters, digits, _ and -."
            )
        if name in nodes or name in taken:
            raise ToolError(409, f"Nothing was added: the id {name} is taken. Choose another.")
        nodes[name] = _DEFAULTS | node
        if "output_schema" in node:
            nodes[name]["output_schema"] = {**as_schema(node["output_schema"]), "additionalProperties": True}
    return nodes


def _ordered(nodes: dict[str, Json]) -> list[Json]:
    after = {name: [each for each in node["depends_on"] if each in nodes] for name, node in nodes.items()}
    try:
        return [nodes[name] for level in levels(after) for name in level]
    except CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise ToolError(400, f"Nothing was added: these wait for each other: {cycle}.") from None
