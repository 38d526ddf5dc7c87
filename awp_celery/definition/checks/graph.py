"""Rules on the graph: ids, edges, conditions and what nodes share."""

from collections.abc import Iterator, Mapping, Sequence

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
    check_order([(node.id, [edge.agent for edge in node.depends_on]) for node in graph], source, GRAPH)
    known = {*(node.id for node in graph), *manifest.state.initial, *manifest.state.auto_inject, "task"}
    for index, node in enumerate(graph):
        path = (*GRAPH, index)
        check_id(node.id, source, *path, "id")
        if node.id == "task":
            message = "A node called `task` would overwrite the run's task in the state."
            source.at(*path, "id").error(rule_names.RESERVED_STATE, message, "Rename it.")
        _check_conditions(node, source, path)
        check_node(node, manifest.orchestration, source, path)
        for name, fields in node.share_input.items():
            if fields and name not in known:
                source.at(*path, "share_input", name).error(
                    rule_names.SHARED_FIELDS,
                    f"`{node.id}` asks for fields of `{name}`, which is not a node.",
                    suggest(name, known, "Name a node of the graph."),
                )
    for index, rule in enumerate(manifest.state.sharing.rules):
        for name in (rule.from_agent, *rule.to_agents):
            if graph and name not in known and name not in ("", "*"):
                source.at("state", "sharing", "rules", index).warn(
                    rule_names.SHARED_FIELDS,
                    f"This rule names `{name}`, which is not a node.",
                    suggest(name, known, "Name a node of the graph."),
                )


def check_order(
    entries: Sequence[tuple[str, Sequence[str]]], source: Source, path: KeyPath, outside: Sequence[str] = ()
) -> None:
    """Check a list of ids with what each depends on: unique, known and free of cycles."""
    position: dict[str, int] = {}
    for index, (name, _) in enumerate(entries):
        if position.setdefault(name, index) != index and name:
            message = f"The id `{name}` is already used on line {source.at(*path, position[name]).line}."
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
    for cycle in _cycles({name: entries[index][1] for name, index in position.items() if name}):
        shown = cycle if len(cycle) <= _CYCLE_NAMES_SHOWN else [*cycle[:_CYCLE_NAMES_SHOWN], "..."]
        source.at(*path, position[cycle[0]], "depends_on").error(
            rule_names.NO_CYCLES,
            f"These wait for each other, so none can start: {' -> '.join([*shown, cycle[0]])}.",
            "Remove one of the dependencies.",
        )


def check_shared_fields(graph: Sequence[Node], agents: Mapping[str, Agent], source: Source) -> None:
    for index, node in enumerate(graph):
        wanted = [(name, fields, ("share_input", name)) for name, fields in node.share_input.items()]
        for name, fields, keys in [(node.id, node.share_output, ("share_output",)), *wanted]:
            if name in agents:
                for position, field in enumerate(fields):
                    _check_shareable(field, agents[name], source, (*GRAPH, index, *keys, position))


def _check_shareable(field: str, agent: Agent, source: Source, path: KeyPath) -> None:
    contract = agent.file.output.contract
    declared = {*contract, *(agent.schema or {}).get("properties", ())}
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
        try:
            if condition is not None:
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
        trail = [(start, iter(parents[start]))]
        depth_of = {start: 0}
        while trail:
            name, remaining = trail[-1]
            parent = None if name in finished else next(remaining, None)
            if parent is None:
                finished.add(name)
                del depth_of[trail.pop()[0]]
            elif parent in finished or parent not in parents:
                continue
            elif parent in depth_of:
                cycle = [member for member, _ in trail[depth_of[parent] :]]
                finished.update(cycle)
                yield cycle
            else:
                depth_of[parent] = len(trail)
                trail.append((parent, iter(parents[parent])))
