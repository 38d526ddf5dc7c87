"""Checks the nodes that an agent asks for, and makes a batch of them.

The schemas here have been applied to the tool's arguments before any function here sees those. What is left is what a
schema cannot say: that an id is free, that an agent exists, and that no nodes wait for each other.
"""

import re
from collections.abc import Collection
from graphlib import CycleError
from typing import cast

from awp_celery.definition.loading.parts import agent_named
from awp_celery.definition.workflow import Agent
from awp_celery.engine.graph.shape import levels
from awp_celery.json_object import Json
from awp_celery.runlog.added_nodes import AskedNode
from awp_celery.steps.agent.team.lending import under_worker_policy
from awp_celery.steps.attempt import Attempt
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated.checks import as_schema
from awp_celery.tools.types import parameters

_NAMES = {"type": "array", "items": {"type": "string"}}
# The JSON Schema of each thing that can be said of an agent, whether it is added as a node or spawned.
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
# The JSON Schema of one node of a batch.
NODE = parameters(
    ["id", "task"],
    id={"type": "string"},
    depends_on=_NAMES,
    policy={"enum": ["all_succeed", "accept_partial", "all_terminal", "optional"]},
    **PROFILE,
)
# The ids that no node of a new child run can have, because its state already has an entry of that name.
TAKEN_IN_A_CHILD_RUN = frozenset({"task"})

_DEFAULTS = {"depends_on": [], "policy": "all_succeed", "context": "none"}
_ID = r"[A-Za-z][A-Za-z0-9_-]{0,63}"
_NAME_SHOWN_CHARS = 100


def checked_batch(attempt: Attempt, given: list[Json], taken: Collection[str]) -> list[AskedNode]:
    """Give the nodes with their defaults, each after those that it depends on, or raise ToolError.

    `given` is what the tool was called with, and `taken` holds the ids that no node may have.
    """
    agent_names = [node["agent"] for node in given if "agent" in node]
    for name in dict.fromkeys(agent_names):
        _check_agent(attempt, name)
    for node in given:
        if _borrows_a_name(attempt, node["id"], node.get("agent")):
            raise ToolError(
                409, f"Nothing was added: a channel's access list names {node['id']}. Choose another name."
            )
    return _ordered(_by_id(given, taken))


def agent_of(attempt: Attempt, name: str | None) -> Agent | None:
    """The agent that a node's `agent` key names, or None for a node that has no such key."""
    if name is None:
        return None
    return agent_named(attempt.workflow, name, attempt.settings.limits)


def outside_dependencies(nodes: list[AskedNode], known: Collection[str]) -> list[str]:
    """The ids that these nodes depend on and that are neither among them nor in `known`."""
    needed: set[str] = set()
    for node in nodes:
        needed.update(node["depends_on"])
    inside = {node["id"] for node in nodes}
    return sorted(name for name in needed - inside if name not in known)


def _check_agent(attempt: Attempt, name: str) -> None:
    if under_worker_policy(attempt):
        raise ToolError(403, "A delegated worker can only start agents like itself. Leave `agent` out.")
    if agent_of(attempt, name) is None:
        folders = {path.split("/")[1] for path in attempt.workflow.bundle.under("agents")}
        known = ", ".join(sorted(folders))
        raise ToolError(
            404, f"There is no usable agent {name[:_NAME_SHOWN_CHARS]}. The workflow has: {known}."
        )


def _borrows_a_name(attempt: Attempt, node_id: str, agent_name: str | None) -> bool:
    """Whether a node's id would give it another agent's access to a channel.

    A name in a channel's access list is open only to the agent whose own id it is.
    """
    listed: set[str] = set()
    for channel in attempt.workflow.manifest.communication.channels:
        listed.update(channel.acl.publishers, channel.acl.subscribers)
    if node_id not in listed:
        return False
    agent = agent_of(attempt, agent_name)
    return agent is None or agent.id != node_id


def _by_id(given: list[Json], taken: Collection[str]) -> dict[str, AskedNode]:
    nodes: dict[str, AskedNode] = {}
    for node in given:
        name = node["id"]
        if not re.fullmatch(_ID, name):
            raise ToolError(
                400, f"Nothing was added: {name!r} cannot be an id. Use letters, digits, _ and -."
            )
        if name in nodes or name in taken:
            raise ToolError(409, f"Nothing was added: the id {name} is taken. Choose another.")
        nodes[name] = _with_defaults(node)
    return nodes


def _with_defaults(given: Json) -> AskedNode:
    node = cast(AskedNode, _DEFAULTS | given)
    if "output_schema" in node:
        node["output_schema"] = {**as_schema(node["output_schema"]), "additionalProperties": True}
    return node


def _ordered(nodes: dict[str, AskedNode]) -> list[AskedNode]:
    inside_dependencies = {}
    for name, node in nodes.items():
        inside_dependencies[name] = [parent for parent in node["depends_on"] if parent in nodes]
    ordered: list[AskedNode] = []
    try:
        for level in levels(inside_dependencies):
            ordered += [nodes[name] for name in level]
    except CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise ToolError(400, f"Nothing was added: these wait for each other: {cycle}.") from None
    return ordered
