"""A manifest's graph, phases or delegation loop, as lines of text or as Mermaid."""

import re
from collections.abc import Iterator

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.definition.models.orchestration import Dependency, Node, Orchestration
from awp_celery.engine.graph.shape import layers

# As ids, these break a Mermaid diagram.
_KEYWORDS = frozenset(
    {
        "end",
        "graph",
        "flowchart",
        "subgraph",
        "class",
        "style",
        "click",
        "call",
        "href",
        "default",
        "interpolate",
    }
)


def as_ascii(orchestration: Orchestration) -> str:
    if orchestration.engine == "delegation_loop":
        manager, workers = _loop_labels(orchestration.delegation_loop)
        return f"  {manager}\n    <-> {workers}"
    lines = []
    for number, layer in enumerate(layers({node.id: node for node in orchestration.graph})):
        together = len(layer) > 1 and orchestration.execution.mode != "sequential"
        names = ", ".join(sorted(node.id for node in layer))
        lines.append(f"  Level {number}: [{names}]{'  <- parallel' if together else ''}")
        for node in layer:
            edges = [
                f"after {edge.agent}: {label}" for edge in node.depends_on if (label := _condition(edge))
            ]
            if notes := [*_traits(node), *edges]:
                lines.append(f"    {node.id}: {'; '.join(notes)}")
    lines += [f"  Phase: [{phase.id}]" for phase in orchestration.phases]
    return "\n".join(lines) or "(empty graph)"


def as_mermaid(orchestration: Orchestration) -> str:
    if orchestration.engine == "delegation_loop":
        manager, workers = map(_quoted, _loop_labels(orchestration.delegation_loop))
        lines = [f"manager[{manager}]", f"workers[[{workers}]]"]
        lines += ["manager -->|delegates| workers", "workers -->|results| manager"]
    else:
        lines = [*_graph_lines(orchestration), *_phase_lines(orchestration)]
    return "\n    ".join(["graph TD", *lines])


def _graph_lines(orchestration: Orchestration) -> Iterator[str]:
    for node in orchestration.graph:
        yield f"{_id(node.id)}[{_quoted(node.id, *_traits(node))}]"
    for node in orchestration.graph:
        for edge in node.depends_on:
            label = _condition(edge)
            yield f"{_id(edge.agent)} -->{f'|{_quoted(label)}|' if label else ''} {_id(node.id)}"


def _phase_lines(orchestration: Orchestration) -> Iterator[str]:
    """Phases follow the whole graph. Their ids get a capital, which no node's has."""
    ids = {phase.id: f"Phase{number}" for number, phase in enumerate(orchestration.phases, 1)}
    followed = {edge.agent for node in orchestration.graph for edge in node.depends_on}
    last_nodes = [_id(node.id) for node in orchestration.graph if node.id not in followed]
    for phase in orchestration.phases:
        yield f"{ids[phase.id]}([{_quoted(phase.id)}])"
        for earlier in [ids[name] for name in phase.depends_on if name in ids] or last_nodes:
            yield f"{earlier} -.-> {ids[phase.id]}"


def _loop_labels(loop: DelegationLoop) -> tuple[str, str]:
    budget = loop.budget
    return (
        f"Manager: {loop.manager or 'built in'}, up to {budget.max_loops} turns",
        f"Workers: up to {budget.max_total_workers}, with submanagers to depth {budget.max_depth}",
    )


def _traits(node: Node) -> list[str]:
    traits = {
        "disabled": not node.enabled,
        node.type: node.type != "agent",
        f"subworkflow {node.subworkflow}": bool(node.subworkflow),
        f"when {node.when}": bool(node.when),
        f"for each of {node.fan_out.source_field}": node.fan_out.enabled,
        f"up to {node.loop.max_iterations} passes": node.loop.enabled,
    }
    return [" ".join(text.split()) for text, holds in traits.items() if holds]


def _condition(edge: Dependency) -> str:
    condition = None if edge.condition == "expression" else edge.condition
    return ", ".join(filter(None, [condition, " ".join((edge.when or "").split())]))


def _id(name: str) -> str:
    return f"Node_{name}" if name in _KEYWORDS else re.sub(r"\W", "_", name)


def _quoted(*lines: str) -> str:
    escaped = (re.sub(r'["#<>&`|]', lambda found: f"#{ord(found[0])};", line) for line in lines)
    return f'"{"<br>".join(escaped)}"'
