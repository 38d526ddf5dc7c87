"""Runs a graph's nodes in order, by layers or as each becomes ready."""

from collections.abc import Sequence

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.coroutines import Slots
from awp_celery.engine.flow import Flow, Seating
from awp_celery.engine.graph import shape
from awp_celery.engine.graph.allowance import Allowance
from awp_celery.engine.graph.conditions import INTENDED_SKIPS, Skip, reason_to_skip
from awp_celery.engine.graph.ending import budget_report, graph_ending
from awp_celery.engine.graph.growth import Growth
from awp_celery.engine.graph.nodes import is_one_step, run_node
from awp_celery.engine.graph.phases import Phases
from awp_celery.engine.graph.repair import GraphEvaluation
from awp_celery.engine.graph.work import Graph, NodeWork, Place
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome
from awp_celery.runlog.reasons import Reason


class GraphProgram:
    """The engine's program for a workflow that is a graph. `run` is called once for each opening of the run."""

    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._workflow = workflow
        self._execution = workflow.manifest.orchestration.execution
        self._layers = shape.layers_of(workflow)
        self._ordered = [node for layer in self._layers for node in layer]
        self._position = {name: index for index, name in enumerate(workflow.nodes)}
        slots = Slots(flow, self._execution.max_parallel_agents or None)
        self._graph = Graph(flow, workflow, slots, Allowance(flow, workflow), shape.state_names(workflow))
        self._evaluation = GraphEvaluation(flow, workflow, slots)
        self._growth = Growth(self._graph)
        self._phases = Phases(self._graph)
        # By node: the step whose outcome is its result.
        self._result_steps: dict[str, str] = {}

    async def run(self) -> Ending:
        self._forget_unfinished()
        self._growth.open()
        await self._run_nodes()
        ending = await self._settled()
        # A repair changes what the phases are given, so they wait for it. Otherwise their work is scored too.
        if self._ordered and self._workflow.manifest.observability.evaluation.retry_policy.enabled:
            ending = await self._evaluated(ending)
            ending = await self._phases.run(ending)
        else:
            ending = await self._phases.run(ending)
            ending = await self._evaluated(ending)
        if self._workflow.manifest.orchestration.run_budget:
            self._flow.set_state("_run_budget", budget_report(self._graph))
        return ending

    async def _settled(self) -> Ending:
        """The graph's ending, once the nodes that agents have added have ended too."""
        await self._growth.finished()
        return graph_ending(self._graph)

    async def _evaluated(self, ending: Ending) -> Ending:
        if ending.status != "complete":
            return ending
        return await self._evaluation.conclude(self._graph.ended, self._settled)

    def _forget_unfinished(self) -> None:
        """After a `retry`, have the nodes that fell short go on, and those that follow them start afresh."""
        graph = self._graph
        unfinished = {
            name for name, each in graph.ended.items() if not (each.whole or each.reason in INTENDED_SKIPS)
        }
        outdated = shape.descendants(self._ordered, unfinished)
        outdated |= self._growth.descendants(unfinished | outdated)
        forgotten = unfinished | outdated
        self._flow.outdate(outdated)
        self._phases.forget_unfinished(forgotten)
        self._flow.forget_results({self._result_steps.pop(name, name) for name in forgotten})
        graph.forget(forgotten)
        graph.kept = {name: parts for name, parts in graph.kept.items() if name not in outdated}
        graph.allowance.open(self._workflow.nodes.keys() - graph.ended.keys())

    async def _run_nodes(self) -> None:
        if self._execution.mode == "sequential":
            for node in self._ordered:
                await self._run_layer([node])
        elif self._execution.scheduler == "levels":
            for layer in self._layers:
                await self._run_layer(layer)
        else:
            await self._flow.gather(self._run_when_ready(node) for node in self._ordered)

    async def _run_layer(self, layer: Sequence[Node]) -> None:
        """Run nodes that do not depend on each other. Those that are a single step make up one round."""
        admitted = [node for node in layer if node.id not in self._graph.ended and self._admit(node)]
        plain = {node.id for node in admitted if is_one_step(node) and not self._workflow.fallback_for(node)}
        slots = self._graph.slots
        # The other nodes' steps may be queueing for the slots that these free.
        others_may_wait = slots.limit is not None and len(plain) < len(admitted)
        seating = self._flow.seating(f"layer:{min(plain, default='')}", plain, slots, eager=others_may_wait)
        await self._flow.gather(
            self._run_node(node, seating if node.id in plain else None) for node in admitted
        )
        # Only now, so that the whole layer sees the state as it was at the layer's start.
        for node in admitted:
            self._keep_result(node)

    async def _run_when_ready(self, node: Node) -> None:
        """Run the node as soon as its own dependencies have ended."""
        if node.id in self._graph.ended:
            return
        for parent in shape.parents(node):
            await self._graph.ending_of(parent)
        if self._admit(node):
            await self._run_node(node, None)
            self._keep_result(node)

    def _admit(self, node: Node) -> bool:
        """Whether the node runs. One that does not is recorded as skipped."""
        graph = self._graph
        skip = self._reason_to_skip(node)
        if skip is None:
            if graph.allowance.admit(node):
                return True
            message = f"The run reached max_agent_runs ({self._flow.facts.budget['workers']})."
            skip = Skip(Reason.BUDGET_EXHAUSTED, message)
        spec = NodeWork(graph, node).spec(self._place(node, None), kinds.NODE)
        graph.ended[node.id] = self._flow.skip(spec, skip.reason, skip.message)
        graph.allowance.finish(node)
        graph.announce(node.id)
        return False

    def _reason_to_skip(self, node: Node) -> Skip | None:
        if halt := self._graph.halted:
            return Skip(halt.reason, halt.message)
        return reason_to_skip(self._workflow, node, self._graph.ended, self._flow.state, self._flow.warn)

    async def _run_node(self, node: Node, seating: Seating | None) -> None:
        graph = self._graph
        done = await run_node(NodeWork(graph, node), self._place(node, seating))
        self._result_steps[node.id] = done.step
        graph.ended[node.id] = done.outcome
        graph.allowance.finish(node)
        self._abort_if_asked(node, done.outcome)

    def _abort_if_asked(self, node: Node, outcome: Outcome) -> None:
        """Halt the graph if the node went wrong and that is to abort the run. The first node to abort is the cause."""
        graph = self._graph
        if graph.halt and graph.halt.reason == Reason.ABORTED:
            return
        has_run = outcome.status in ("complete", "failed")
        went_wrong = has_run and outcome.reason not in (None, Reason.BUDGET_EXHAUSTED)
        if went_wrong and (outcome.aborts or self._workflow.on_failure(node) == "abort"):
            message = f"{node.id} failed and aborts the run: {outcome.message}"
            graph.halt = Ending("failed", Reason.ABORTED, message)

    def _place(self, node: Node, seating: Seating | None) -> Place:
        return Place(node.id, [self._position[node.id]], seating=seating)

    def _keep_result(self, node: Node) -> None:
        outcome = self._graph.ended[node.id]
        if outcome.status in ("complete", "failed"):
            self._flow.keep_result(self._graph.state_names[node.id], self._result_steps[node.id], outcome)
        self._graph.announce(node.id)
