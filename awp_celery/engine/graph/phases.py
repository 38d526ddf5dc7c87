"""Runs a workflow's deterministic phases, one at a time, after its graph."""

import json
import re
from collections.abc import Collection
from graphlib import TopologicalSorter

from awp_celery.definition.models.orchestration import Phase
from awp_celery.engine.graph.work import Graph
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepSpec
from awp_celery.runlog.reasons import Reason

PLACEHOLDER = re.compile(r"\$\{([\w.-]+)\}")
FAILURE = Reason.DETERMINISTIC_FAILURE
_HYBRID = "AWP reserves the type `hybrid`. Use an agent, and a `deterministic` phase after it."


def report(phase_id: str, outcome: Outcome) -> Json:
    """The phase's entry in the state's `_phases`."""
    reason = outcome.reason or ""
    fell_short = reason.startswith("invariant_") or reason in (
        Reason.DETERMINISTIC_TIMEOUT,
        Reason.PHASE_TIMEOUT,
    )
    status = "partial" if fell_short or outcome.status == "cancelled" else outcome.status
    return {
        "phase_id": phase_id,
        "status": status,
        "reason": f"{FAILURE}: {outcome.message}" if status == "failed" else outcome.reason,
        "duration_s": None,
        "stdout": "",
        "stderr": "",
        "returncode": None,
        "callable_result": None,
        "invariants": [],
        **(outcome.output or {}),
    }


class Phases:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._flow = graph.flow
        listed = {phase.id: phase for phase in graph.workflow.manifest.orchestration.phases}
        before = {
            name: [each for each in phase.depends_on if each in listed] for name, phase in listed.items()
        }
        self._ordered = [listed[name] for name in TopologicalSorter(before).static_order()]
        self._ended: dict[str, Outcome] = {}

    def forget_unfinished(self, nodes_redone: Collection[str]) -> None:
        """For a `retry`. A phase that is complete runs again only if something that it names does."""
        redone = {*nodes_redone, *(self._graph.state_names.get(node, node) for node in nodes_redone)}
        for phase in self._ordered:
            outcome = self._ended.pop(phase.id, None)
            if (outcome and not outcome.ok) or redone & {*phase.depends_on, *_mentioned(phase)}:
                redone.add(phase.id)
                self._flow.outdate([_step_id(phase)])

    async def run(self, graph_ended: Ending) -> Ending:
        """The run's ending, given that of its graph."""
        rejected = graph_ended if graph_ended.reason == Reason.EVAL_FAIL else None
        unfinished = graph_ended if any(each.blocks for each in self._graph.ended.values()) else None
        for index, phase in enumerate(self._ordered):
            if phase.type != "llm":
                halt = self._graph.halted or rejected or unfinished
                self._ended[phase.id] = await self._run_one(phase, index, halt)
        if not self._ended:
            return graph_ended
        reports = [report(name, outcome) for name, outcome in self._ended.items()]
        statuses = {each["status"] for each in reports}
        self._flow.set_state("_phases", reports)
        if statuses == {"complete"}:
            self._flow.remove_state("_phase_status")
            return graph_ended
        self._flow.set_state("_phase_status", "failed" if "failed" in statuses else "partial")
        if graph_ended.status != "complete":
            return graph_ended
        name, first = next((name, each) for name, each in self._ended.items() if not each.ok)
        nothing_done = statuses == {"failed"} and not any(each.ok for each in self._graph.ended.values())
        message = f"The phase {name} is not complete: {first.message}"
        return self._flow.facts.stopping or Ending(
            "failed" if nothing_done else "partial", first.reason, message
        )

    async def _run_one(self, phase: Phase, index: int, halt: Ending | None) -> Outcome:
        earlier = {
            name: (self._ended[name].output or {}).get("callable_result")
            for name in _mentioned(phase)
            if name in self._ended
        }
        order = [len(self._graph.ended) + index]
        spec = StepSpec(_step_id(phase), kinds.PHASE.name, phase.id, order, input={"earlier": earlier})
        if halt and not self._flow.is_reusable(spec.id):
            return self._flow.skip(spec, halt.reason, halt.message)
        if phase.type == "hybrid":
            return self._flow.conclude(spec, Outcome("failed", FAILURE, _HYBRID))
        return await self._flow.step(spec)


def _step_id(phase: Phase) -> str:
    return f"phase:{phase.id}"


def _mentioned(phase: Phase) -> list[str]:
    """The state entries and phases that its arguments refer to."""
    paths = PLACEHOLDER.findall(json.dumps(phase.args))
    return [path.removeprefix("state.").partition(".")[0] for path in paths]
