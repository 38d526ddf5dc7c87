"""Draws a manifest's graph, phases or delegation loop, as lines of text or as Mermaid."""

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
    """The graph with one line for each layer, and below it a line for each node that has something to note."""
    if orchestration.engine == "delegation_loop":
        manager, delegates = _loop_labels(orchestration.delegation_loop)
        return f"  {manager}\n    <-> {delegates}"
    nodes = {node.id: node for node in orchestration.graph}
    lines = []
    for number, layer in enumerate(layers(nodes)):
        is_parallel = len(layer) > 1 and orchestration.execution.mode != "sequential"
        mark = "  <- parallel" if is_parallel else ""
        names = ", ".join(sorted(node.id for node in layer))
        lines.append(f"  Level {number}: [{names}]{mark}")
        for node in layer:
            if notes := _notes(node):
                lines.append(f"    {node.id}: {'; '.join(notes)}")
    lines += [f"  Phase: [{phase.id}]" for phase in orchestration.phases]
    return "\n".join(lines) or "(empty graph)"


def as_mermaid(orchestration: Orchestration) -> str:
    if orchestration.engine == "delegation_loop":
        manager, delegates = _loop_labels(orchestration.delegation_loop)
        lines = [f"manager[{_quoted(manager)}]", f"workers[[{_quoted(delegates)}]]"]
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
            arrow = f"-->|{_quoted(label)}|" if label else "-->"
            yield f"{_id(edge.agent)} {arrow} {_id(node.id)}"


def _phase_lines(orchestration: Orchestration) -> Iterator[str]:
    """Mermaid's lines for the phases. One that depends on no other phase is drawn after the graph's last nodes."""
    # These ids have a capital, which no node's id has.
    ids = {phase.id: f"Phase{number}" for number, phase in enumerate(orchestration.phases, 1)}
    followed: set[str] = set()
    for node in orchestration.graph:
        followed.update(edge.agent for edge in node.depends_on)
    last_nodes = [_id(node.id) for node in orchestration.graph if node.id not in followed]
    for phase in orchestration.phases:
        yield f"{ids[phase.id]}([{_quoted(phase.id)}])"
        earlier_phases = [ids[name] for name in phase.depends_on if name in ids]
        for earlier in earlier_phases or last_nodes:
            yield f"{earlier} -.-> {ids[phase.id]}"


def _loop_labels(loop: DelegationLoop) -> tuple[str, str]:
    """The label of the manager, and that of its delegates."""
    budget = loop.budget
    return (
        f"Manager: {loop.manager or 'built in'}, up to {budget.max_loops} turns",
        f"Workers: up to {budget.max_total_workers}, with submanagers to depth {budget.max_depth}",
    )


def _notes(node: Node) -> list[str]:
    """The node's traits, followed by the conditions on the edges that lead to it."""
    notes = _traits(node)
    for edge in node.depends_on:
        if label := _condition(edge):
            notes.append(f"after {edge.agent}: {label}")
    return notes


def _traits(node: Node) -> list[str]:
    """A few words for each way in which the node differs from an agent that simply runs once."""
    traits = []
    if not node.enabled:
        traits.append("disabled")
    if node.type != "agent":
        traits.append(node.type)
    if node.subworkflow:
        traits.append(f"subworkflow {node.subworkflow}")
    if node.when:
        traits.append(f"when {node.when}")
    if node.fan_out.enabled:
        traits.append(f"for each of {node.fan_out.source_field}")
    if node.loop.enabled:
        traits.append(f"up to {node.loop.max_iterations} passes")
    return [_on_one_line(trait) for trait in traits]


def _condition(edge: Dependency) -> str:
    """The label of an edge, which is "" if the edge only orders its two nodes."""
    parts: list[str] = []
    if edge.condition and edge.condition != "expression":
        parts.append(edge.condition)
    if expression := _on_one_line(edge.when or ""):
        parts.append(expression)
    return ", ".join(parts)


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _id(name: str) -> str:
    """A node's id in a form that Mermaid accepts."""
    return f"Node_{name}" if name in _KEYWORDS else re.sub(r"\W", "_", name)


def _quoted(*lines: str) -> str:
    """A Mermaid label of these lines, with each character that Mermaid would act on written as an entity."""
    escaped = (re.sub(r'["#<>&`|]', lambda found: f"#{ord(found[0])};", line) for line in lines)
    return f'"{"<br>".join(escaped)}"'
