"""A graph's agent runs, and the shares of its budget that it lends to child runs."""

from awp_celery.engine import start
from awp_celery.engine.delegation.submanagers import split
from awp_celery.engine.flow import Flow
from awp_celery.spec.orchestration import Node
from awp_celery.spec.workflow import Workflow

# The rest stays for the graph's other nodes.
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

    def lend(self, node: Node, step_id: str, among: int) -> dict[str, int]:
        """A part of what is left, and no more than the child's own file allows."""
        facts, inner = self._flow.facts, self._workflow.inner
        free = facts.unused()
        if "workers" in free:
            free["workers"] = self._free_runs()
        walls = [
            free.pop("wall_ms", None),
            node.timeout and node.timeout * facts.spec.timeout_factor * 1000,
        ]
        usual = 1 if len(self._unfinished) == 1 else _LENT_AT_MOST / len(self._unfinished & inner.keys())
        (share,) = split(free, [(node.budget_fraction or usual) / among])
        if limits := [each for each in walls if each is not None]:
            share["wall_ms"] = round(min(limits))
        for resource, cap in start.caps(inner[node.id], facts.spec.timeout_factor).items():
            share[resource] = min(cap, share.get(resource, cap))
        self._lent[step_id] = share.get("workers", 0)
        return share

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
