"""The part of the state that a node's agent is shown."""

from typing import Any

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.paths import without_path
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.graph.shape import state_names
from awp_celery.json_object import Json
from awp_celery.runlog.events import UNTRUSTED, StepSpec
from awp_celery.runlog.fold import Facts

_ALWAYS_SHOWN = {"confidence", "error", UNTRUSTED}


class Sharing:
    def __init__(self, workflow: Workflow) -> None:
        self._workflow = workflow
        self._config = workflow.manifest.state.sharing
        self._state_names = state_names(workflow)
        self._producers = {name: node for node, name in self._state_names.items()}

    def visible_state(self, facts: Facts, node_id: str, before_seq: int | None) -> Json:
        node = self._workflow.nodes[node_id]
        if self._config.strategy == "isolated":
            asked = [self._state_names.get(name, name) for name in (node.id, *node.share_input)]
            state = facts.state(before_seq, [*facts.spec.state, *asked])
        else:
            state = facts.state(before_seq)
        if self._config.strategy not in ("selective", "isolated"):
            return state
        return {name: self._narrowed(name, value, node) for name, value in state.items()}

    def without_source_list(self, state: Json, node_id: str) -> Json:
        """Under `isolated`, an item of a fan-out is not shown the list that it came from."""
        node = self._workflow.nodes[node_id]
        if self._config.strategy != "isolated" or not node.fan_out.enabled:
            return state
        source, variable = node.fan_out.source_field.removeprefix("state."), node.fan_out.variable
        # A subworkflow with a mapping is given what that names, and nothing else.
        if variable not in state or (node_id in self._workflow.inner and node.input_mapping):
            return state
        # The item may go by the name of its list.
        return {**without_path(state, source), variable: state[variable]}

    def shown_to_added(self, facts: Facts, spec: StepSpec, before_seq: int | None) -> Json:
        """Its dependencies' results, or all of the state. Naming a node gets it no more than that node shares."""
        state = facts.state(before_seq, spec.input.get("results"))
        if self._config.strategy == "isolated":
            return {name: value for name, value in state.items() if name not in self._producers}
        if self._config.strategy == "selective":
            return {name: self._narrowed(name, value, Node(id=spec.name)) for name, value in state.items()}
        return state

    def own_entry(self, node_id: str) -> str | None:
        """Where the node's agent finds its earlier result, whose private fields it may see."""
        return self._state_names[node_id] if node_id in self._workflow.agents else None

    def _narrowed(self, name: str, value: Any, reader: Node) -> Any:
        producer = self._producers.get(name)
        if producer is None or producer == reader.id or not isinstance(value, dict):
            return value
        named = set(reader.share_input.get(producer, ()))
        restricted = bool(named)
        if not named and producer in reader.share_input:
            return value
        if self._config.strategy == "selective":
            named.update(self._workflow.nodes[producer].share_output)
            rules = [rule for rule in self._config.rules if rule.from_agent in (producer, name, "*")]
            restricted = bool(named or rules)
            for rule in rules:
                if not rule.to_agents or {reader.id, "*"} & set(rule.to_agents):
                    named.update(rule.fields or ["*"])
        if not restricted or "*" in named:
            return value
        return {field: item for field, item in value.items() if field in named or field in _ALWAYS_SHOWN}
