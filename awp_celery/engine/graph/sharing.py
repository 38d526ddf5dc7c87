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
    """Applies a workflow's `state.sharing`, and its nodes' `share_input` and `share_output`."""

    def __init__(self, workflow: Workflow) -> None:
        self._workflow = workflow
        self._config = workflow.manifest.state.sharing
        self._state_names = state_names(workflow)
        # By state entry, the node whose result it is.
        self._producers = {name: node for node, name in self._state_names.items()}

    def visible_state(self, facts: Facts, node_id: str, before_seq: int | None) -> Json:
        """What the node may see of the state as it stood before an event, private fields included."""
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
        """The state less the list that a fan-out's item came from, if the strategy is `isolated`."""
        node = self._workflow.nodes[node_id]
        if self._config.strategy != "isolated" or not node.fan_out.enabled:
            return state
        source = node.fan_out.source_field.removeprefix("state.")
        variable = node.fan_out.variable
        # A subworkflow with a mapping is given what that names, and nothing else.
        if variable not in state or (node_id in self._workflow.inner and node.input_mapping):
            return state
        # The item may go by the name of its list.
        return {**without_path(state, source), variable: state[variable]}

    def shown_to_added(self, facts: Facts, spec: StepSpec, before_seq: int | None) -> Json:
        """What an added node sees: its dependencies' results, or all of the state.

        Naming a node as a dependency gets it no more than that node shares.
        """
        state = facts.state(before_seq, spec.input.get("results"))
        if self._config.strategy == "isolated":
            return {name: value for name, value in state.items() if name not in self._producers}
        if self._config.strategy == "selective":
            return {name: self._narrowed(name, value, Node(id=spec.name)) for name, value in state.items()}
        return state

    def own_entry(self, node_id: str) -> str | None:
        """The state entry in which the node's agent finds its earlier result, or None if the node has no agent."""
        return self._state_names[node_id] if node_id in self._workflow.agents else None

    def _narrowed(self, entry: str, value: Any, reader: Node) -> Any:
        """The value of a state entry, with only the fields that are shared with the reader."""
        producer = self._producers.get(entry)
        if producer is None or producer == reader.id or not isinstance(value, dict):
            return value
        shared = self._shared_fields(producer, entry, reader)
        if shared is None or "*" in shared:
            return value
        return {field: item for field, item in value.items() if field in shared or field in _ALWAYS_SHOWN}

    def _shared_fields(self, producer: str, entry: str, reader: Node) -> set[str] | None:
        """The fields of the producer's result that the reader may see, or None if nothing narrows it."""
        fields = set(reader.share_input.get(producer, ()))
        asks_for_all = producer in reader.share_input and not fields
        if asks_for_all:
            return None
        if self._config.strategy != "selective":
            return fields or None

        fields.update(self._workflow.nodes[producer].share_output)
        rules = [rule for rule in self._config.rules if rule.from_agent in (producer, entry, "*")]
        if not fields and not rules:
            return None
        for rule in rules:
            if not rule.to_agents or reader.id in rule.to_agents or "*" in rule.to_agents:
                fields.update(rule.fields or ["*"])
        return fields
