"""Runs the nodes that agents add while the run goes on, and those that a spawned run starts with.

These nodes belong to no level of the graph. Each has a coroutine of its own, and starts as soon as its own
dependencies have ended. The store has already checked each batch against the tree's quotas.
"""

from awp_celery.engine.coroutines import Slots
from awp_celery.engine.graph.conditions import Skip, cut_short
from awp_celery.engine.graph.shape import downstream
from awp_celery.engine.graph.work import Graph
from awp_celery.runlog import kinds
from awp_celery.runlog.added_nodes import AddedInput, AddedNode, Batch, NodesAdded, Quota
from awp_celery.runlog.events import Event, Kind, Outcome, StepSpec
from awp_celery.runlog.reasons import Reason

_QUOTA_NAMES: dict[Quota, str] = {"max_depth": "the depth limit", "max_spawns": "the limit on spawned agents"}


class Growth:
    """The added nodes of one run."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._flow = graph.flow
        run = self._flow.facts.spec
        self._slots = Slots(self._flow, run.growth.get("max_concurrent"))
        # The nodes by id, in the order they came. In that order, each follows its dependencies.
        self._nodes: dict[str, AddedNode] = {}
        # The `order` of each node's step, which puts it after the workflow's own nodes.
        self._orders: dict[str, list[int]] = {}
        if seeds := run.seeds:
            self._take(seeds, admitted=len(seeds["nodes"]), over=None)
        self._flow.listen(Kind.NODES_ADDED, self._on_nodes_added)

    def descendants(self, roots: set[str]) -> set[str]:
        dependencies = {name: node["depends_on"] for name, node in self._nodes.items()}
        return downstream(dependencies, roots)

    def open(self) -> None:
        """Start every added node that has not ended, at the beginning of an opening of the run."""
        self._start([name for name in self._nodes if name not in self._graph.ended])

    async def finished(self) -> None:
        """Wait until every added node has ended, with those that the running ones add meanwhile."""
        awaited = 0
        while awaited < len(self._nodes):
            not_awaited = list(self._nodes)[awaited:]
            awaited = len(self._nodes)
            for name in not_awaited:
                await self._graph.ending_of(name)

    def _on_nodes_added(self, event: Event) -> None:
        added = event.read(NodesAdded)
        new_names = self._take(added["batch"], added["admitted"], added.get("over"))
        self._start(new_names)

    def _take(self, batch: Batch, admitted: int, over: Quota | None) -> list[str]:
        """Keep the nodes of a batch that are new, and give their ids. All but the first `admitted` are past `over`."""
        new_nodes = [node for node in batch["nodes"] if node["id"] not in self._nodes]
        for index, node in enumerate(new_nodes):
            past_quota = None if index < admitted else over
            self._orders[node["id"]] = [len(self._graph.workflow.nodes) + len(self._nodes)]
            self._nodes[node["id"]] = {**node, "lent": batch["lent"], "over": past_quota}
        return [node["id"] for node in new_nodes]

    def _start(self, names: list[str]) -> None:
        for name in names:
            self._flow.spawn(self._run(self._nodes[name]))

    async def _run(self, node: AddedNode) -> None:
        graph = self._graph
        name = node["id"]
        for parent in _awaited_parents(node):
            await graph.ending_of(parent)
        step_spec = self._step_spec(node)
        async with self._slots, graph.slots:
            outcome = self._refusal(node, step_spec)
            if outcome is None:
                outcome = await self._flow.step(step_spec)
        graph.halt_if_spent(outcome)
        graph.ended[name] = outcome
        if outcome.status in ("complete", "failed"):
            self._flow.keep_result(name, name, outcome)
        graph.announce(name)

    def _step_spec(self, node: AddedNode) -> StepSpec:
        given = AddedInput(added=node)
        if node["context"] != "full":
            given["results"] = [self._graph.state_names.get(parent, parent) for parent in node["depends_on"]]
        counts_as_run = self._flow.facts.spec.growth.get("counts_as_runs") and not node["over"]
        charges = {"workers": 1} if counts_as_run else {}
        name = node["id"]
        return StepSpec(name, kinds.ADDED.name, name, self._orders[name], input=given, charges=charges)

    def _refusal(self, node: AddedNode, step_spec: StepSpec) -> Outcome | None:
        """Skip or fail a node that may not run, and give that outcome. For a node that may run, give None."""
        flow = self._flow
        if skip := self._graph.halted or self._blocked(node):
            return flow.skip(step_spec, skip.reason, skip.message)
        if over := node["over"]:
            message = f"It is past {_QUOTA_NAMES[over]} (orchestration.growth.{over})."
            return flow.conclude(step_spec, Outcome("failed", over, message))
        if step_spec.charges and not self._graph.allowance.admit_added(node["id"]):
            message = f"The run reached max_agent_runs ({flow.facts.budget['workers']})."
            return flow.skip(step_spec, Reason.BUDGET_EXHAUSTED, message)
        return None

    def _blocked(self, node: AddedNode) -> Skip | None:
        """Why the outcomes of a node's dependencies keep it from running, or None if its policy accepts them."""
        for parent in _awaited_parents(node):
            if self._graph.ended[parent].blocks:
                return cut_short(parent)
        if node["policy"] not in ("all_succeed", "accept_partial"):
            return None
        for parent in node["depends_on"]:
            outcome = self._graph.ended[parent]
            is_enough = outcome.ok if node["policy"] == "accept_partial" else outcome.whole
            if not is_enough:
                was_pruned = outcome.status == "skipped" and outcome.reason != Reason.DEPENDENCY_FAILED
                reason = Reason.DEPENDENCY_SKIPPED if was_pruned else Reason.DEPENDENCY_FAILED
                return Skip(reason, f"{parent} did not complete.")
        return None


def _awaited_parents(node: AddedNode) -> list[str]:
    return [] if node["policy"] == "optional" else node["depends_on"]
