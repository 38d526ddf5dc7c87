"""A graph's agent runs, and the shares of its budget that it lends to child runs."""

import math

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.caps import DRAWN, caps_of
from awp_celery.engine.delegation.submanagers import split
from awp_celery.engine.flow import Flow
from awp_celery.engine.graph.shape import descendants, layers
from awp_celery.engine.start import agent_nodes
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property

# Of the agent runs that are to spare. The rest stays for the graph's other nodes.
_LENT_AT_MOST = 0.8


class Allowance:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._workflow = workflow
        self._admitted: set[str] = set()
        self._added: set[str] = set()
        self._unfinished: set[str] = set()
        # By step: agent runs that its child may make.
        self._lent: dict[str, int] = {}

    def open(self, unfinished: set[str]) -> None:
        self._admitted = set(filter(self._flow.charged, self._admitted))
        self._unfinished, self._lent = unfinished, {}

    def finish(self, node: Node) -> None:
        self._unfinished.discard(node.id)

    def admit(self, node: Node) -> bool:
        if node.is_agent_run and node.id not in self._admitted:
            if "workers" in self._flow.facts.budget and self._free_runs() < 1:
                return False
            self._admitted.add(node.id)
        return True

    def admit_added(self, name: str) -> bool:
        """The nodes in the file come first, whether or not they have started."""
        flow, cap = self._flow, self._flow.facts.budget.get("workers")
        if cap is not None and name not in self._added:
            owed = [*self._added, *(node.id for node in self._workflow.nodes.values() if node.is_agent_run)]
            if flow.facts.used["workers"] + sum(not flow.charged(each) for each in owed) >= cap:
                return False
            self._added.add(name)
        return True

    def lend(self, node: Node, step_id: str, among: int) -> Json:
        """The input of a step that starts a child run: its `share`, and the `fraction` that a declared one stands for.

        Without `budget_fraction` the share holds no tokens, dollars or tool calls. The child draws those as it needs.
        """
        facts = self._flow.facts
        own_caps = caps_of(
            self._workflow.inner[node.id], facts.spec.timeout_factor, capped_above=facts.capped
        )
        free = facts.unused()
        walls = [free.pop("wall_ms", None), node.timeout and node.timeout * facts.spec.timeout_factor * 1000]
        if "workers" in free:
            free["workers"] = self._free_runs()

        usual = 1 if len(self._unfinished) == 1 else _LENT_AT_MOST / len(self._unfinished_children())
        fraction = (node.budget_fraction or usual) / among
        (share,) = split(free, [fraction])
        if not node.budget_fraction:
            share = {resource: amount for resource, amount in share.items() if resource not in DRAWN}
            # Later decisions depend on what is lent, so a log of format 1 has to replay with that format's sums.
            if "workers" in free and facts.created_in_format > 1:
                share["workers"] = self._runs_for(node, among)
        if limits := [each for each in walls if each is not None]:
            share["wall_ms"] = round(min(limits))
        share = {resource: min(amount, own_caps.get(resource, amount)) for resource, amount in share.items()}
        self._lent[step_id] = share.get("workers", own_caps.get("workers", 0))
        return {"share": share, "fraction": fraction} if node.budget_fraction else {"share": share}

    def _runs_for(self, node: Node, among: int) -> int:
        """One agent run for each node in the child's files, and its part of those that no known node needs."""
        inner, nodes = self._workflow.inner, self._workflow.nodes
        needed, free = agent_nodes(inner[node.id]), self._free_runs()
        others = self._unfinished - self._admitted - {node.id}
        owed = sum(agent_nodes(inner[name]) if name in inner else nodes[name].is_agent_run for name in others)
        spare = max(0, free - owed - needed * among)
        # What it does not use comes back before its dependents start, so only the others compete with it.
        rivals = self._unfinished_children() - {node.id}
        if rivals:
            rivals -= descendants(self._ordered, {node.id})
        fraction = (_LENT_AT_MOST / (len(rivals) + 1) if rivals else 1) / among
        # A delegation loop has no nodes, and needs at least one worker.
        return min(free, max(1, needed + math.floor(spare * fraction)))

    @cached_property
    def _ordered(self) -> list[Node]:
        return [node for layer in layers(self._workflow.nodes) for node in layer]

    def _unfinished_children(self) -> set[str]:
        return self._unfinished & self._workflow.inner.keys()

    def _free_runs(self) -> int:
        facts = self._flow.facts
        self._lent = {step: runs for step, runs in self._lent.items() if not self._is_returned(step)}
        taken = len(self._admitted) + facts.used_by_children["workers"] + sum(self._lent.values())
        return max(0, facts.budget["workers"] - taken)

    def _is_returned(self, step_id: str) -> bool:
        facts = self._flow.facts
        step = facts.steps.get(step_id)
        is_over = step and step.outcome and (step.opening == self._flow.opening or step.outcome.whole)
        return bool(step and is_over and not facts.open_children.keys() & step.children)
