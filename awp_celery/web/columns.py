"""Where the run page draws a graph's nodes, with those that agents have added. Pure."""

from collections.abc import Iterable, Iterator

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.graph.shape import layers, parents
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.fold import Facts, Step


def columns(workflow: Workflow | None, facts: Facts, events: Iterable[Event]) -> list[list[Json]]:
    declared = [node for layer in layers(workflow.nodes) for node in layer] if workflow else []
    found: list[list[Json]] = []
    column: dict[str, int] = {}
    for name, after in [*((node.id, parents(node)) for node in declared), *_added(facts, events)]:
        if name not in column:
            known = [each for each in after if each in column]
            column[name] = max((column[each] + 1 for each in known), default=0)
            if column[name] == len(found):
                found.append([])
            found[column[name]].append({"id": name, "after": known})
    return found


def node_of(step: Step) -> str | None:
    return step.spec.id if step.spec.kind == kinds.ADDED.name else step.spec.node


def _added(facts: Facts, events: Iterable[Event]) -> Iterator[tuple[str, list[str]]]:
    """One with no dependency hangs on the node that added it."""
    yield from ((node["id"], node["depends_on"]) for node in facts.spec.seeds.get("nodes", ()))
    for event in events:
        if event.kind == Kind.NODES_ADDED:
            submitter = node_of(facts.steps[event.data["step"]]) or ""
            yield from (
                (node["id"], node["depends_on"] or [submitter]) for node in event.data["batch"]["nodes"]
            )
