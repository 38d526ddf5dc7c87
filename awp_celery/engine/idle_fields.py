"""Finds the private fields and forbidden keys that name nothing, so that their author can be warned."""

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.definition.loading.guards import warning_about
from awp_celery.definition.loading.marks import NEVER_PRIVATE, fields_of
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.syntax.problems import Problem, suggest
from awp_celery.definition.workflow import Agent, Guard, Workflow
from awp_celery.engine.graph.shape import state_names
from awp_celery.json_object import Json
from awp_celery.runlog import kinds

# By state entry, the names that occur in it at any depth. It is None for one that the caller gives, which may hold any.
_Entries = dict[str, set[str] | None]
_SCALAR_TYPES = ("string", "number", "integer", "boolean")


def idle_fields(workflow: Workflow, state: Json | None = None) -> list[Problem]:
    """A warning for each such guard. `state` is what the run starts with, if one is being submitted."""
    tree = list(workflow.with_subworkflows())
    guards = [guard for each in tree for guard in each.guards if guard.names_a_field]
    if not guards:
        return []
    # State passes into subworkflows and results come back, so a guard may mean a name from anywhere in the tree.
    entries: _Entries = {}
    for each in tree:
        for name, inside in _declared_entries(each, state):
            known = entries.get(name, set())
            entries[name] = None if known is None or inside is None else known | inside
    mentioned = _words_of_open_agents(tree, (state or {}).get("task", ""))
    scalars = _scalar_fields(tree) - entries.keys()
    problems = [_problem(guard, entries, mentioned, scalars) for guard in guards]
    return [problem for problem in problems if problem]


def _problem(guard: Guard, entries: _Entries, mentioned: set[str], scalars: set[str]) -> Problem | None:
    is_key = guard.kind == "forbidden key"
    path = [guard.name] if is_key else guard.name.removeprefix("state.").split(".")
    if not is_key and path[-1] in NEVER_PRIVATE:
        message = (
            f"The private field `{guard.name}` does not act: a field called `{path[-1]}` is never private."
        )
        return warning_about(guard, message, "Remove it, or keep the value in another field.")
    if is_key:
        names_something = _any_matches(guard.name, set(entries))
    else:
        names_something = _names_a_field(path, entries, scalars)
    if names_something:
        return None

    candidates = set(entries) if is_key else _spellings(entries, dotted=len(path) > 1)
    suggestion = suggest(".".join(path), candidates, "")
    # A name that a prompt or agent.py mentions may well turn up, unless it looks like a slip for another.
    if not suggestion and all(name in mentioned or _any_matches(name, set(entries)) for name in path):
        return None
    exact = "a whole state entry or a worker" if is_key else "the run's state or a result"
    message = (
        f"The {guard.kind} `{guard.name}` names nothing that the workflow declares, "
        f"so it acts only if {exact} has exactly that name."
    )
    remedy = "Correct it. If the caller gives that value, list it under `state.required_fields`."
    return warning_about(guard, message, suggestion or remedy)


def _names_a_field(path: list[str], entries: _Entries, scalars: set[str]) -> bool:
    first, *deeper = path
    for entry, inside in entries.items():
        if inside is None:
            if fnmatchcase(entry, first):
                return True
            continue
        has_names = _any_matches(first, {entry, *inside}) and all(
            _any_matches(name, inside) for name in deeper
        )
        if has_names and scalars.isdisjoint(path[:-1]):
            return True
    return False


def _scalar_fields(tree: list[Workflow]) -> set[str]:
    """Names that every schema which has them gives to a text, a number or a flag, so that nothing lies under them."""
    schemas = [agent.schema for workflow in tree for agent in workflow.agent_folders.values()]
    parts = [(field[-1], part) for schema in schemas for field, part in fields_of(schema) if field]
    others = {name for name, part in parts if part.get("type") not in _SCALAR_TYPES}
    return {name for name, _ in parts} - others


def _any_matches(pattern: str, names: set[str]) -> bool:
    return pattern == "*" or any(fnmatchcase(name, pattern) for name in names)


def _spellings(entries: _Entries, *, dotted: bool) -> set[str]:
    """The ways to name a field that exists: with its entry before it, or else bare."""
    spellings = set() if dotted else set(entries)
    for entry, names in entries.items():
        for name in (names or set()) - {"*"}:
            spellings.add(f"{entry}.{name}" if dotted else name)
    return spellings


def _declared_entries(workflow: Workflow, state: Json | None) -> Iterator[tuple[str, set[str] | None]]:
    """Each state entry that the workflow is known to have, with the names in it, or None if those are open."""
    declared = workflow.manifest.state
    if state is None:
        yield from ((name, None) for name in declared.required_fields)
    for values in (declared.initial, declared.auto_inject, state or {}):
        yield from ((name, _keys_in(value)) for name, value in values.items())
    if workflow.loop:
        yield "delegation_loop", _fields(workflow.manager)
    for node_id, name in state_names(workflow).items():
        node = workflow.nodes[node_id]
        fields = _fields_of_node(workflow, node)
        yield name, fields
        yield from ((given, None) for given in node.input_mapping)
        if node.fan_out.enabled:
            yield node.fan_out.variable, None
        if node.fan_out.target_field:
            yield node.fan_out.target_field.removeprefix("state."), fields


def _fields_of_node(workflow: Workflow, node: Node) -> set[str] | None:
    """The names in the node's result, or None if it may hold any, as the payload of a signal may."""
    fields = {*node.output_mapping, *node.share_output, *_fields(workflow.agents.get(node.id))}
    for name in (*node.entrants, node.fan_out.agent_template, workflow.fallback_for(node)):
        fields |= _fields(workflow.named_agents.get(name or ""))
    if node.fan_out.enabled:
        fields.add("items")
    if kind := kinds.BY_NODE_TYPE.get(node.type):
        if kind.result_fields is None:
            return None
        fields.update(kind.result_fields)
    inner = workflow.inner.get(node.id)
    for each in inner.with_subworkflows() if inner else ():
        fields |= {
            *state_names(each).values(),
            *(name for one in each.nodes.values() for name in one.output_mapping),
        }
        for agent in each.agent_folders.values():
            fields |= _fields(agent)
    return fields


def _fields(agent: Agent | None) -> set[str]:
    if agent is None:
        return set()
    fields = {*agent.file.output.contract, *(field[-1] for field, _ in fields_of(agent.schema) if field)}
    return fields if agent.file.output.format == "json" else {*fields, "result"}


def _keys_in(value: Any) -> set[str]:
    keys, pending = set[str](), [value]
    while pending:
        part = pending.pop()
        if isinstance(part, Mapping):
            keys.update(map(str, part))
            pending += part.values()
        elif isinstance(part, list):
            pending += part
    return keys


def _words_of_open_agents(tree: list[Workflow], task: str) -> set[str]:
    """The words in the texts from which undeclared names may come.

    A manager names its delegates and their fields as its prompt says, and agent.py returns what it likes.
    """
    texts = []
    for workflow in tree:
        texts += [
            workflow.bundle.text(each.code) or "" for each in workflow.agent_folders.values() if each.code
        ]
        managers = [each.manager for each in (workflow, *workflow.inner.values()) if each.manager]
        texts += [text for each in managers for text in (each.system_prompt, each.intro, *each.additional)]
        if workflow.has_loop:
            texts += [task, *(skill.text for skill in workflow.skills)]
    return {word for text in texts for word in re.findall(r"[\w-]+", text)}
