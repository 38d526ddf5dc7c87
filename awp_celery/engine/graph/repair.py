"""Evaluates a graph that has completed, and runs its final nodes again while the policy asks for that."""

from collections.abc import Awaitable, Callable, Mapping

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.coroutines import Slots
from awp_celery.engine.evaluation import Evaluator
from awp_celery.engine.flow import Flow
from awp_celery.engine.graph import shape
from awp_celery.engine.graph.nodes import is_one_step
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepSpec
from awp_celery.runlog.graph_inputs import NodeInput
from awp_celery.runlog.reasons import Reason


class GraphEvaluation:
    def __init__(self, flow: Flow, workflow: Workflow, slots: Slots) -> None:
        self._flow = flow
        self._workflow = workflow
        self._slots = slots
        self._evaluator = Evaluator(flow, workflow)

    async def conclude(
        self, ended: Mapping[str, Outcome], settled: Callable[[], Awaitable[Ending]]
    ) -> Ending:
        """Score the graph's results, repairing them for as long as the policy asks, and give the run's ending.

        `settled` gives the graph's ending once the nodes that a repair has added have ended.
        """
        flow = self._flow
        evaluator = self._evaluator
        if not evaluator.active:
            return Ending("complete")
        while True:
            result = {name: value for name, value in flow.state.items() if not name.startswith("_")}
            scored = await evaluator.conclude(evaluator.repairs + 1, result)
            if scored.wants_repair:
                ending = await self._repair(ended, scored.feedback)
                with_added_nodes = await settled()
                if ending is None and with_added_nodes.status != "complete":
                    ending = with_added_nodes
            else:
                ending = scored.ending or Ending("complete")
            if ending:
                flow.set_state("_evaluation", scored.report)
                return ending
            evaluator.repairs += 1

    async def _repair(self, ended: Mapping[str, Outcome], feedback: str) -> Ending | None:
        """Run the final nodes again with the feedback. This gives an ending if that cannot be done in full."""
        flow = self._flow
        specs = self._repair_steps(ended, feedback)
        if not specs:
            message = "The evaluation asks for a repair, but no final node is a plain agent."
            return Ending("failed", Reason.EVAL_FAIL, message)
        cap = flow.facts.budget.get("workers")
        needed = sum(not flow.charged(spec.id) for spec in specs)
        if cap is not None and flow.facts.used["workers"] + needed > cap:
            message = f"The evaluation asks for a repair, but the run reached max_agent_runs ({cap})."
            return Ending("partial", Reason.BUDGET_EXHAUSTED, message)

        outcomes = await flow.round(specs[0].id, specs, self._slots)
        state_names = shape.state_names(self._workflow)
        ending = None
        for spec, outcome in zip(specs, outcomes, strict=True):
            if outcome.ok:  # A repair that fails leaves the earlier result.
                flow.keep_result(state_names[spec.name], spec.id, outcome)
            if ending is None and not outcome.whole:
                message = f"The repair of {spec.name} did not finish: {outcome.message}"
                ending = Ending("partial", outcome.reason, message)
        return flow.facts.stopping or ending

    def _repair_steps(self, ended: Mapping[str, Outcome], feedback: str) -> list[StepSpec]:
        """A step for each plain agent that succeeded, and on which no other node that succeeded depends."""
        nodes = self._workflow.nodes
        number = self._evaluator.repairs + 1
        succeeded = {name for name, outcome in ended.items() if outcome.ok and name in nodes}
        depended_on = {parent for name in succeeded for parent in shape.parents(nodes[name])}
        final = succeeded - depended_on

        specs = []
        for index, (name, node) in enumerate(nodes.items()):
            is_plain_agent = node.type == "agent" and is_one_step(node) and not node.subworkflow
            if name in final and is_plain_agent:
                spec = StepSpec(
                    id=f"{name}/repair-{number}",
                    kind=kinds.NODE.name,
                    name=name,
                    order=[index, number],
                    node=name,
                    input=NodeInput(feedback=feedback),
                    charges={"workers": 1},
                )
                specs.append(spec)
        return specs
