"""Works out where the console draws a graph's nodes, including those that agents have added."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypedDict

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.graph.shape import layers_of, parents
from awp_celery.runlog import kinds
from awp_celery.runlog.added_nodes import NodesAdded
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.fold import Facts, Step


class DrawnNode(TypedDict):
    id: str
    # The nodes from which an arrow leads to it.
    after: list[str]


def columns(workflow: Workflow | None, facts: Facts, events: Iterable[Event]) -> list[list[DrawnNode]]:
    """The nodes in columns from left to right. Each stands just right of the last node that it comes after."""
    found: list[list[DrawnNode]] = []
    column_of: dict[str, int] = {}
    for node_id, dependencies in [*_declared(workflow), *_added(facts, events)]:
        if node_id in column_of:
            continue
        after = [each for each in dependencies if each in column_of]
        column = max((column_of[each] + 1 for each in after), default=0)
        column_of[node_id] = column
        if column == len(found):
            found.append([])
        found[column].append({"id": node_id, "after": after})
    return found


def node_of(step: Step) -> str | None:
    """The id of the drawn node that a step belongs to, if it belongs to one."""
    return step.spec.id if step.spec.kind == kinds.ADDED.name else step.spec.node


def _declared(workflow: Workflow | None) -> Iterator[tuple[str, Sequence[str]]]:
    """The workflow's own nodes with their dependencies, each after all that it depends on."""
    if workflow:
        for layer in layers_of(workflow):
            for node in layer:
                yield node.id, parents(node)


def _added(facts: Facts, events: Iterable[Event]) -> Iterator[tuple[str, Sequence[str]]]:
    """The nodes that agents asked for, with their dependencies. One with none hangs on the node that added it."""
    if seeds := facts.spec.seeds:
        for seed in seeds["nodes"]:
            yield seed["id"], seed["depends_on"]
    for event in events:
        if event.kind == Kind.NODES_ADDED:
            added = event.read(NodesAdded)
            submitter = node_of(facts.steps[added["step"]]) or ""
            for node in added["batch"]["nodes"]:
                yield node["id"], node["depends_on"] or [submitter]
