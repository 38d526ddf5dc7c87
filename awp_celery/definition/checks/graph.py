"""Rules on the graph: ids, edges, conditions and what nodes share."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from awp_celery.definition import expressions
from awp_celery.definition.checks.naming import check_id
from awp_celery.definition.checks.node import check_node
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.report import Source
from awp_celery.definition.workflow import Agent

GRAPH = ("orchestration", "graph")

_CYCLE_NAMES_SHOWN = 8


def check_graph(manifest: Manifest, source: Source) -> None:
    graph = manifest.orchestration.graph
    check_order([(node.id, _parents_of(node)) for node in graph], source, GRAPH)
    node_ids = [node.id for node in graph]
    state_entries = {*node_ids, *manifest.state.initial, *manifest.state.auto_inject, "task"}
    for index, node in enumerate(graph):
        path = (*GRAPH, index)
        check_id(node.id, source, *path, "id")
        if node.id == "task":
            message = "A node called `task` would overwrite the run's task in the state."
            source.at(*path, "id").error(rule_names.RESERVED_STATE, message, "Rename it.")
        _check_conditions(node, source, path)
        check_node(node, manifest.orchestration, source, path)
        _check_share_input(node, state_entries, source, path)
    if graph:
        _check_sharing_rules(manifest, state_entries, source)


def check_order(
    entries: Sequence[tuple[str, Sequence[str]]], source: Source, path: KeyPath, outside: Sequence[str] = ()
) -> None:
    """Check a list of ids, each with the ids that it depends on: they must be unique, known and free of cycles.

    An entry may also depend on an id in `outside`, as a phase may on a node.
    """
    position: dict[str, int] = {}
    for index, (name, _) in enumerate(entries):
        first = position.setdefault(name, index)
        if name and first != index:
            message = f"The id `{name}` is already used on line {source.at(*path, first).line}."
            source.at(*path, index, "id").error(rule_names.UNIQUE_NODES, message, "Give each its own id.")
    known = {*position, *outside}
    for index, (name, parents) in enumerate(entries):
        for edge, parent in enumerate(parents):
            if parent and parent not in known:
                source.at(*path, index, "depends_on", edge).error(
                    rule_names.KNOWN_DEPENDENCY,
                    f"`{name}` depends on `{parent}`, which does not exist.",
                    suggest(parent, known, "Add it, or remove the dependency."),
                )
    parents_by_id = {name: entries[index][1] for name, index in position.items() if name}
    for cycle in _cycles(parents_by_id):
        shown = cycle if len(cycle) <= _CYCLE_NAMES_SHOWN else [*cycle[:_CYCLE_NAMES_SHOWN], "..."]
        source.at(*path, position[cycle[0]], "depends_on").error(
            rule_names.NO_CYCLES,
            f"These wait for each other, so none can start: {' -> '.join([*shown, cycle[0]])}.",
            "Remove one of the dependencies.",
        )


def check_shared_fields(graph: Sequence[Node], agents: Mapping[str, Agent], source: Source) -> None:
    """Check each field that a node offers or asks for against the contract of the agent that gives it."""
    for index, node in enumerate(graph):
        path = (*GRAPH, index)
        if node.id in agents:
            for position, field in enumerate(node.share_output):
                _check_shareable(field, agents[node.id], source, (*path, "share_output", position))
        for name, fields in node.share_input.items():
            if name in agents:
                for position, field in enumerate(fields):
                    _check_shareable(field, agents[name], source, (*path, "share_input", name, position))


def _parents_of(node: Node) -> list[str]:
    return [edge.agent for edge in node.depends_on]


def _check_share_input(node: Node, state_entries: Collection[str], source: Source, path: KeyPath) -> None:
    for name, fields in node.share_input.items():
        if fields and name not in state_entries:
            source.at(*path, "share_input", name).error(
                rule_names.SHARED_FIELDS,
                f"`{node.id}` asks for fields of `{name}`, which is not a node.",
                suggest(name, state_entries, "Name a node of the graph."),
            )


def _check_sharing_rules(manifest: Manifest, state_entries: Collection[str], source: Source) -> None:
    for index, rule in enumerate(manifest.state.sharing.rules):
        for name in (rule.from_agent, *rule.to_agents):
            if name not in state_entries and name not in ("", "*"):
                source.at("state", "sharing", "rules", index).warn(
                    rule_names.SHARED_FIELDS,
                    f"This rule names `{name}`, which is not a node.",
                    suggest(name, state_entries, "Name a node of the graph."),
                )


def _check_shareable(field: str, agent: Agent, source: Source, path: KeyPath) -> None:
    contract = agent.file.output.contract
    declared = agent.declared_fields
    if field in contract and not contract[field].shareable:
        message = f"The contract of `{agent.id}` marks `{field}` as not shareable."
        source.at(*path).error(rule_names.SHARED_FIELDS, message, "Remove it here, or make it shareable.")
    elif field in agent.private:
        message = f"`{field}` is not shared, because the output of `{agent.id}` marks it as private."
        source.at(*path).warn(rule_names.SHARED_FIELDS, message, "Remove it here, or remove the mark.")
    elif declared and field not in declared and field not in ("confidence", "error"):
        source.at(*path).warn(
            rule_names.SHARED_FIELDS,
            f"The contract of `{agent.id}` has no field `{field}`.",
            suggest(field, declared, "Add it to the contract, or remove it here."),
        )


def _check_conditions(node: Node, source: Source, path: KeyPath) -> None:
    conditions = [(node.when, path)]
    for index, edge in enumerate(node.depends_on):
        conditions.append((edge.when, (*path, "depends_on", index)))
        if edge.condition == "expression" and edge.when is None:
            source.at(*path, "depends_on", index).error(
                rule_names.EXPRESSION, "The condition is `expression`, but none is given.", "Add `when`."
            )
    for condition, owner in conditions:
        if condition is None:
            continue
        try:
            expressions.check(condition)
        except expressions.ExpressionError as error:
            source.at(*owner, "when").warn(
                rule_names.EXPRESSION,
                f"This condition of `{node.id}` cannot be worked out, so it counts as true: {error}.",
                "Write it like `state.analyst.score > 0.5`.",
            )


def _cycles(parents: Mapping[str, Sequence[str]]) -> Iterator[list[str]]:
    """Cycles that share no node, found in one depth-first pass without recursion."""
    finished: set[str] = set()
    for start in parents:
        # The path from `start` to the current node: each name, with the parents that are still to be visited.
        trail = [(start, iter(parents[start]))]
        depth_of = {start: 0}  # where each name stands in the trail
        while trail:
            name, remaining = trail[-1]
            parent = None if name in finished else next(remaining, None)
            if parent is None:
                finished.add(name)
                trail.pop()
                del depth_of[name]
            elif parent in finished or parent not in parents:
                continue
            elif parent in depth_of:
                cycle = [member for member, _ in trail[depth_of[parent] :]]
                finished.update(cycle)
                yield cycle
            else:
                depth_of[parent] = len(trail)
                trail.append((parent, iter(parents[parent])))
