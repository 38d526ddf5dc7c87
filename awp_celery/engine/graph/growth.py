"""Nodes that agents add while the run goes on. Each starts as soon as its own dependencies have ended."""

from awp_celery.engine.coroutines import Slots
from awp_celery.engine.graph.conditions import Skip, cut_short
from awp_celery.engine.graph.shape import downstream
from awp_celery.engine.graph.work import Graph
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Kind, Outcome, StepSpec
from awp_celery.runlog.reasons import Reason

_CAP_NAMES = {"max_depth": "the depth limit", "max_spawns": "the limit on spawned agents"}


class Growth:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._flow = flow = graph.flow
        self._slots = Slots(flow, flow.facts.spec.growth.get("max_concurrent"))
        # In the order they came, in which each follows its dependencies.
        self._nodes: dict[str, Json] = {}
        self._orders: dict[str, list[int]] = {}
        if flow.facts.spec.seeds:
            self._take(flow.facts.spec.seeds)
        flow.listen(Kind.NODES_ADDED, lambda batch: self._start(self._take(batch)))

    def descendants(self, roots: set[str]) -> set[str]:
        return downstream({name: node["depends_on"] for name, node in self._nodes.items()}, roots)

    def open(self) -> None:
        self._start([name for name in self._nodes if name not in self._graph.ended])

    async def finished(self) -> None:
        """The nodes that are running may add more."""
        awaited = 0
        while awaited < len(self._nodes):
            names, awaited = list(self._nodes)[awaited:], len(self._nodes)
            for name in names:
                await self._graph.ending_of(name)

    def _take(self, batch: Json) -> list[str]:
        batch = {**batch.get("batch", {}), **batch}
        taken = [node for node in batch["nodes"] if node["id"] not in self._nodes]
        for index, node in enumerate(taken):
            over = batch.get("over") if index >= batch.get("admitted", len(taken)) else None
            self._orders[node["id"]] = [len(self._graph.workflow.nodes) + len(self._nodes)]
            self._nodes[node["id"]] = {**node, "lent": batch["lent"], "over": over}
        return [node["id"] for node in taken]

    def _start(self, names: list[str]) -> None:
        for name in names:
            self._flow.spawn(self._run(self._nodes[name]))

    async def _run(self, node: Json) -> None:
        graph, flow, name = self._graph, self._flow, node["id"]
        for parent in node["depends_on"] if node["policy"] != "optional" else ():
            await graph.ending_of(parent)
        results = [graph.state_names.get(parent, parent) for parent in node["depends_on"]]
        charges = {"workers": 1} if flow.facts.spec.growth.get("counts_as_runs") and not node["over"] else {}
        given = {"added": node} if node["context"] == "full" else {"added": node, "results": results}
        spec = StepSpec(name, kinds.ADDED.name, name, self._orders[name], input=given, charges=charges)
        async with self._slots, graph.slots:
            if skip := graph.halted or self._blocked(node):
                outcome = flow.skip(spec, skip.reason, skip.message)
            elif over := node["over"]:
                message = f"It is past {_CAP_NAMES[over]} (orchestration.growth.{over})."
                outcome = flow.conclude(spec, Outcome("failed", over, message))
            elif charges and not graph.allowance.admit_added(name):
                message = f"The run reached max_agent_runs ({flow.facts.budget['workers']})."
                outcome = flow.skip(spec, Reason.BUDGET_EXHAUSTED, message)
            else:
                outcome = await flow.step(spec)
        graph.halt_if_spent(outcome)
        graph.ended[name] = outcome
        if outcome.status in ("complete", "failed"):
            flow.keep_result(name, name, outcome)
        graph.announce(name)

    def _blocked(self, node: Json) -> Skip | None:
        for parent in node["depends_on"] if node["policy"] != "optional" else ():
            if self._graph.ended[parent].blocks:
                return cut_short(parent)
        for parent in node["depends_on"] if node["policy"] in ("all_succeed", "accept_partial") else ():
            outcome = self._graph.ended[parent]
            if not (outcome.whole or (outcome.ok and node["policy"] == "accept_partial")):
                pruned = outcome.status == "skipped" and outcome.reason != Reason.DEPENDENCY_FAILED
                return Skip(
                    Reason.DEPENDENCY_SKIPPED if pruned else Reason.DEPENDENCY_FAILED,
                    f"{parent} did not complete.",
                )
        return None
