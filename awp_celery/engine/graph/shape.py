"""The order of a graph's nodes."""

from collections import Counter
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter

from awp_celery.spec.orchestration import Node
from awp_celery.spec.workflow import Workflow


def parents(node: Node) -> list[str]:
    return [dependency.agent for dependency in node.depends_on]


def layers(nodes: Mapping[str, Node]) -> list[list[Node]]:
    """Each layer depends only on earlier ones, and keeps the file's order."""
    position = {name: index for index, name in enumerate(nodes)}
    sorter = TopologicalSorter({name: parents(node) for name, node in nodes.items()})
    sorter.prepare()
    found = []
    while ready := sorter.get_ready():
        found.append([nodes[name] for name in sorted(ready, key=position.__getitem__)])
        sorter.done(*ready)
    return found


def descendants(ordered: Iterable[Node], roots: set[str]) -> set[str]:
    below: set[str] = set()
    for node in ordered:
        if any(parent in roots or parent in below for parent in parents(node)):
            below.add(node.id)
    return below


def state_names(workflow: Workflow) -> dict[str, str]:
    """Where each node's result goes: under its agent's id, as AWP has it, unless two would meet there."""
    claims = Counter(agent.id for agent in workflow.agents.values())
    names = {node: node for node in workflow.nodes}
    for node, agent in workflow.agents.items():
        if claims[agent.id] == 1 and agent.id not in workflow.nodes:
            names[node] = agent.id
    return names
