"""A graph's agent runs, and the shares of its budget that it lends to child runs."""

import math

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.caps import DRAWN, caps_of
from awp_celery.engine.delegation.submanagers import split
from awp_celery.engine.flow import Flow
from awp_celery.engine.graph.shape import descendants, layers_of
from awp_celery.engine.start import agent_nodes
from awp_celery.lazy import cached_property
from awp_celery.runlog.graph_inputs import ChildInput

# Child runs get at most this share of the agent runs that are to spare. The rest stays for the graph's other nodes.
_LENT_AT_MOST = 0.8


class Allowance:
    """Keeps a graph within `max_agent_runs`, which the budget calls `workers`, and lends from the budget to child
    runs.
    """

    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._workflow = workflow
        # The nodes of the file, and the added nodes, that have each been given an agent run.
        self._admitted: set[str] = set()
        self._added: set[str] = set()
        self._unfinished: set[str] = set()
        # By step: how many agent runs its child run may make.
        self._lent: dict[str, int] = {}

    def open(self, unfinished: set[str]) -> None:
        """Begin an opening of the run. A node that was admitted but never started gives its agent run back."""
        self._admitted = {node_id for node_id in self._admitted if self._flow.charged(node_id)}
        self._unfinished = unfinished
        self._lent = {}

    def finish(self, node: Node) -> None:
        self._unfinished.discard(node.id)

    def admit(self, node: Node) -> bool:
        """Give the node an agent run if it needs one. This is False if none is left."""
        if node.is_agent_run and node.id not in self._admitted:
            if "workers" in self._flow.facts.budget and self._free_runs() < 1:
                return False
            self._admitted.add(node.id)
        return True

    def admit_added(self, name: str) -> bool:
        """Give an added node an agent run. The nodes in the file come first, whether or not they have started."""
        flow = self._flow
        cap = flow.facts.budget.get("workers")
        if cap is None or name in self._added:
            return True
        of_the_file = [node.id for node in self._workflow.nodes.values() if node.is_agent_run]
        promised = sum(not flow.charged(node_id) for node_id in (*self._added, *of_the_file))
        if flow.facts.used["workers"] + promised >= cap:
            return False
        self._added.add(name)
        return True

    def lend(self, node: Node, step_id: str, among: int) -> ChildInput:
        """Work out the share of a child run that the node starts. The node starts `among` such runs at once.

        Without `budget_fraction` the share holds no tokens, dollars or tool calls. The child draws those as it needs.
        """
        facts = self._flow.facts
        inner = self._workflow.inner[node.id]
        own_caps = caps_of(inner, facts.spec.timeout_factor, capped_above=facts.capped)

        free = facts.unused()
        time_limits: list[float] = []
        if "wall_ms" in free:
            time_limits.append(free.pop("wall_ms"))
        if node.timeout is not None:
            time_limits.append(node.timeout * facts.spec.timeout_factor * 1000)
        if "workers" in free:
            free["workers"] = self._free_runs()

        is_last_node = len(self._unfinished) == 1
        usual_fraction = 1 if is_last_node else _LENT_AT_MOST / len(self._unfinished_children())
        fraction = (node.budget_fraction or usual_fraction) / among
        (share,) = split(free, [fraction])
        if not node.budget_fraction:
            share = {resource: amount for resource, amount in share.items() if resource not in DRAWN}
            # Later decisions depend on what is lent, so a log of format 1 has to replay with that format's sums.
            if "workers" in free and facts.created_in_format > 1:
                share["workers"] = self._runs_for(node, among)
        if time_limits:
            share["wall_ms"] = round(min(time_limits))
        share = {resource: min(amount, own_caps.get(resource, amount)) for resource, amount in share.items()}

        self._lent[step_id] = share.get("workers", own_caps.get("workers", 0))
        if node.budget_fraction:
            return ChildInput(share=share, fraction=fraction)
        return ChildInput(share=share)

    def _runs_for(self, node: Node, among: int) -> int:
        """The agent runs for a child run: one for each node in its files, and a part of those that no node needs."""
        needed = self._runs_needed_by(node.id)
        free = self._free_runs()
        yet_to_start = self._unfinished - self._admitted - {node.id}
        owed = sum(self._runs_needed_by(node_id) for node_id in yet_to_start)
        spare = max(0, free - owed - needed * among)

        # What it does not use comes back before its dependents start, so only the others compete with it.
        rivals = self._unfinished_children() - {node.id}
        if rivals:
            rivals -= descendants(self._ordered, {node.id})
        nodes_fraction = _LENT_AT_MOST / (len(rivals) + 1) if rivals else 1
        wanted = needed + math.floor(spare * (nodes_fraction / among))
        # A delegation loop has no nodes, and needs at least one delegate.
        return min(free, max(1, wanted))

    def _runs_needed_by(self, node_id: str) -> int:
        if node_id in self._workflow.inner:
            return agent_nodes(self._workflow.inner[node_id])
        return int(self._workflow.nodes[node_id].is_agent_run)

    @cached_property
    def _ordered(self) -> list[Node]:
        return [node for layer in layers_of(self._workflow) for node in layer]

    def _unfinished_children(self) -> set[str]:
        return self._unfinished & self._workflow.inner.keys()

    def _free_runs(self) -> int:
        facts = self._flow.facts
        self._lent = {step: runs for step, runs in self._lent.items() if not self._is_returned(step)}
        taken = len(self._admitted) + facts.used_by_children["workers"] + sum(self._lent.values())
        return max(0, facts.budget["workers"] - taken)

    def _is_returned(self, step_id: str) -> bool:
        """Whether what was lent through this step has come back, because the step and its child runs have ended."""
        facts = self._flow.facts
        step = facts.steps.get(step_id)
        if step is None or step.outcome is None:
            return False
        will_run_again = step.opening != self._flow.opening and not step.outcome.whole
        return not will_run_again and facts.open_children.keys().isdisjoint(step.children)
