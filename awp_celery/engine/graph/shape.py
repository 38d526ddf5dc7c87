"""The order of a graph's nodes."""

from collections import Counter
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter
from types import MappingProxyType

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.lazy import cached_on_argument


def parents(node: Node) -> list[str]:
    return [dependency.agent for dependency in node.depends_on]


def levels(after: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """Sort names into levels, each of which depends only on earlier ones and keeps the given order.

    `after` gives the names that each name depends on. A cycle raises CycleError.
    """
    position = {name: index for index, name in enumerate(after)}
    sorter = TopologicalSorter(after)
    sorter.prepare()
    found = []
    while ready := sorter.get_ready():
        found.append(sorted(ready, key=position.__getitem__))
        sorter.done(*ready)
    return found


def layers(nodes: Mapping[str, Node]) -> list[list[Node]]:
    found = levels({name: parents(node) for name, node in nodes.items()})
    return [[nodes[name] for name in level] for level in found]


@cached_on_argument
def layers_of(workflow: Workflow) -> tuple[tuple[Node, ...], ...]:
    return tuple(map(tuple, layers(workflow.nodes)))


def downstream(after: Mapping[str, Iterable[str]], roots: set[str]) -> set[str]:
    """The names that depend on any of the roots, however indirectly. `after` has each name behind its dependencies."""
    below: set[str] = set()
    for name, earlier in after.items():
        if any(parent in roots or parent in below for parent in earlier):
            below.add(name)
    return below


def descendants(ordered: Iterable[Node], roots: set[str]) -> set[str]:
    if not roots:
        return set()
    return downstream({node.id: parents(node) for node in ordered}, roots)


@cached_on_argument
def state_names(workflow: Workflow) -> Mapping[str, str]:
    """By node, the state entry for its result: its agent's id, as AWP has it, unless two results would meet there."""
    claims = Counter(agent.id for agent in workflow.agents.values())
    names = {node: node for node in workflow.nodes}
    for node, agent in workflow.agents.items():
        if claims[agent.id] == 1 and agent.id not in workflow.nodes:
            names[node] = agent.id
    return MappingProxyType(names)
