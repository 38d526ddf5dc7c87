"""Fields that a workflow keeps from its other agents.

A rule is a field's name, after the names of any entries that it lies somewhere below: `ssn`, or `intake.ssn`.
"""

from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.definition.loading.marks import NEVER_PRIVATE
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.engine.graph.shape import state_names
from awp_celery.runlog.events import Json

MASK = "[redacted]"


class Privacy:
    def __init__(self, rules: Iterable[str]) -> None:
        self._rules = [rule.split(".") for rule in rules]

    def covers(self, path: Sequence[str]) -> bool:
        return path[-1] not in NEVER_PRIVATE and any(_matches(rule, path) for rule in self._rules)

    def hidden(self, value: Any, *path: str) -> Any:
        """A copy without the private fields. `path` is where the value lies in the state."""
        return self._copy(value, path, keep_names=False) if self._rules else value

    def masked(self, value: Any, *path: str) -> Any:
        return self._copy(value, path, keep_names=True) if self._rules else value

    def unmasked(self, result: Json, whole: Json, name: str) -> Json:
        """`result` with the fields back that masking `whole` had changed."""
        shown = self.masked(whole, name)
        return {
            key: whole[key] if key in shown and shown[key] == item else item for key, item in result.items()
        }

    def _copy(self, value: Any, path: tuple[str, ...], *, keep_names: bool) -> Any:
        if isinstance(value, list | tuple):
            return [self._copy(item, path, keep_names=keep_names) for item in value]
        if not isinstance(value, dict):
            return value
        copy = {}
        for name, item in value.items():
            if not self.covers((*path, name)):
                copy[name] = self._copy(item, (*path, name), keep_names=keep_names)
            elif keep_names:
                copy[name] = MASK
        return copy


def private_fields(workflow: Workflow) -> list[str]:
    sharing = workflow.manifest.state.sharing
    rules = [rule.removeprefix("state.") for rule in (*sharing.never_share, *sharing.sensitive_fields)]
    rules += [f"delegation_loop.{field}" for field in marked_fields(workflow.manager)]
    for node_id, name in state_names(workflow).items():
        node = workflow.nodes[node_id]
        entries = filter(None, [name, (node.fan_out.target_field or "").removeprefix("state.")])
        rules += [f"{entry}.{field}" for entry in entries for field in _of_node(workflow, node)]
    return list(dict.fromkeys(rules))


def _of_node(workflow: Workflow, node: Node) -> Iterator[str]:
    yield from marked_fields(workflow.agents.get(node.id))
    for name in (*node.entrants, node.fan_out.agent_template, workflow.fallback_for(node)):
        yield from marked_fields(workflow.named_agents.get(name or ""))
    if inner := workflow.inner.get(node.id):
        rules = private_fields(inner)
        yield from (rule.rpartition(".")[2] for rule in rules)
        within = Privacy(
            [
                *rules,
                *workflow.manifest.state.sharing.never_share,
                *workflow.manifest.state.sharing.sensitive_fields,
            ]
        )
        for name, source in node.output_mapping.items():  # a new name does not make a field public
            path = source.removeprefix("state.").split(".")
            if any(within.covers(path[:end]) for end in range(1, len(path) + 1)):
                yield name


def marked_fields(agent: Agent | None) -> tuple[str, ...]:
    return agent.private if agent else ()


def _matches(rule: Sequence[str], path: Sequence[str]) -> bool:
    above = iter(path[:-1])
    return fnmatchcase(path[-1], rule[-1]) and all(
        any(fnmatchcase(name, wanted) for name in above) for wanted in rule[:-1]
    )
