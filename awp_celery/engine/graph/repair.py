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
        """`settled` gives the graph's ending once the nodes that a repair has added have ended."""
        flow, evaluator = self._flow, self._evaluator
        if not evaluator.active:
            return Ending("complete")
        while True:
            result = {name: value for name, value in flow.state.items() if not name.startswith("_")}
            scored = await evaluator.conclude(evaluator.repairs + 1, result)
            ending = await self._repair(ended, scored.feedback) if scored.wants_repair else scored.ending
            if scored.wants_repair and (grown := await settled()).status != "complete":
                ending = ending or grown
            if ending or not scored.wants_repair:
                flow.set_state("_evaluation", scored.report)
                return ending or Ending("complete")
            evaluator.repairs += 1

    async def _repair(self, ended: Mapping[str, Outcome], feedback: str) -> Ending | None:
        flow, specs = self._flow, self._repair_steps(ended, feedback)
        if not specs:
            return Ending(
                "failed",
                Reason.EVAL_FAIL,
                "The evaluation asks for a repair, but no final node is a plain agent.",
            )
        cap = flow.facts.budget.get("workers")
        needed = sum(not flow.charged(spec.id) for spec in specs)
        if cap is not None and flow.facts.used["workers"] + needed > cap:
            message = f"The evaluation asks for a repair, but the run reached max_agent_runs ({cap})."
            return Ending("partial", Reason.BUDGET_EXHAUSTED, message)
        outcomes = await flow.round(specs[0].id, specs, self._slots)
        ending, names = None, shape.state_names(self._workflow)
        for spec, outcome in zip(specs, outcomes, strict=True):
            if outcome.ok:  # a repair that fails leaves the earlier result
                flow.keep_result(names[spec.name], spec.id, outcome)
            if not outcome.whole:
                message = f"The repair of {spec.name} did not finish: {outcome.message}"
                ending = ending or Ending("partial", outcome.reason, message)
        return flow.facts.stopping or ending

    def _repair_steps(self, ended: Mapping[str, Outcome], feedback: str) -> list[StepSpec]:
        nodes, number = self._workflow.nodes, self._evaluator.repairs + 1
        ran = {name for name, outcome in ended.items() if outcome.ok and name in nodes}
        final = ran - {parent for name in ran for parent in shape.parents(nodes[name])}
        told = {"feedback": feedback}
        return [
            StepSpec(
                f"{name}/repair-{number}", kinds.NODE.name, name, [index, number], name, told, {"workers": 1}
            )
            for index, name in enumerate(nodes)
            if name in final
            and is_one_step(nodes[name])
            and nodes[name].type == "agent"
            and not nodes[name].subworkflow
        ]
