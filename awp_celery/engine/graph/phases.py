"""Runs a workflow's deterministic phases, one at a time, after its graph."""

import json
import re
from collections.abc import Collection
from graphlib import TopologicalSorter
from typing import TypedDict

from awp_celery.definition.models.orchestration import Phase
from awp_celery.engine.graph.work import Graph
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, RunEnd, StepSpec
from awp_celery.runlog.graph_inputs import PhaseInput
from awp_celery.runlog.reasons import Reason

# In a phase's arguments, such as ${state.writer.text} or ${workspace}.
PLACEHOLDER = re.compile(r"\$\{([\w.-]+)\}")
_TIMEOUTS = (Reason.DETERMINISTIC_TIMEOUT, Reason.PHASE_TIMEOUT)
_HYBRID = "AWP reserves the type `hybrid`. Use an agent, and a `deterministic` phase after it."


class Checked(TypedDict):
    """One of the `invariants` in a phase's report."""

    kind: str | None
    ok: bool
    reason: str | None
    detail: str


class PhaseOutput(TypedDict, total=False):
    """The output of a phase's step: those fields of its report that the step got far enough to know."""

    duration_s: float | None
    # The end of what the phase printed.
    stdout: str
    stderr: str
    returncode: int | None
    # What its function returned, as an object.
    callable_result: Json | None
    invariants: list[Checked]


class PhaseReport(PhaseOutput):
    """A phase's entry in the state's `_phases`, in AWP's shape. It has every field of the output."""

    phase_id: str
    status: str
    reason: str | None


def report(phase_id: str, outcome: Outcome) -> PhaseReport:
    status = _status_of(outcome)
    reason = f"{Reason.DETERMINISTIC_FAILURE}: {outcome.message}" if status == "failed" else outcome.reason
    return {
        "phase_id": phase_id,
        "status": status,
        "reason": reason,
        "duration_s": None,
        "stdout": "",
        "stderr": "",
        "returncode": None,
        "callable_result": None,
        "invariants": [],
        **_output_of(outcome),
    }


def _output_of(outcome: Outcome) -> PhaseOutput:
    return outcome.output or PhaseOutput()


def _status_of(outcome: Outcome) -> str:
    """AWP calls a phase `partial` if it was late, was cancelled, or broke an invariant."""
    invariants = _output_of(outcome).get("invariants", ())
    broke_invariant = any(not invariant["ok"] for invariant in invariants)
    if broke_invariant or outcome.reason in _TIMEOUTS or outcome.status == "cancelled":
        return "partial"
    return outcome.status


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
        """Prepare for a `retry`. A phase that is complete runs again only if something that it names does."""
        entries_redone = [self._graph.state_names.get(node, node) for node in nodes_redone]
        redone = {*nodes_redone, *entries_redone}
        for phase in self._ordered:
            outcome = self._ended.pop(phase.id, None)
            fell_short = outcome is not None and not outcome.ok
            if fell_short or not redone.isdisjoint([*phase.depends_on, *_mentioned(phase)]):
                redone.add(phase.id)
                self._flow.outdate([_step_id(phase)])

    async def run(self, graph_ended: Ending) -> Ending:
        """Run the phases, and give the run's ending, which is the graph's unless a phase falls short."""
        was_rejected = graph_ended.reason == Reason.EVAL_FAIL
        was_cut_short = any(outcome.blocks for outcome in self._graph.ended.values())
        reason_not_to_run = graph_ended if was_rejected or was_cut_short else None
        for index, phase in enumerate(self._ordered):
            if phase.type != "llm":
                halt = self._graph.halted or reason_not_to_run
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
        return self._flow.facts.stopping or self._shortfall(all_failed=statuses == {"failed"})

    def _shortfall(self, *, all_failed: bool) -> Ending:
        """The ending of a run whose graph is complete, but not all of whose phases are."""
        name = next(name for name, outcome in self._ended.items() if not outcome.ok)
        outcome = self._ended[name]
        no_node_succeeded = not any(each.ok for each in self._graph.ended.values())
        status: RunEnd = "failed" if all_failed and no_node_succeeded else "partial"
        return Ending(status, outcome.reason, f"The phase {name} is not complete: {outcome.message}")

    async def _run_one(self, phase: Phase, index: int, halt: Ending | None) -> Outcome:
        earlier = {}
        for name in _mentioned(phase):
            if name in self._ended:
                output = _output_of(self._ended[name])
                earlier[name] = output.get("callable_result")
        order = [len(self._graph.ended) + index]
        spec = StepSpec(_step_id(phase), kinds.PHASE.name, phase.id, order, input=PhaseInput(earlier=earlier))
        if halt and not self._flow.is_reusable(spec.id):
            return self._flow.skip(spec, halt.reason, halt.message)
        if phase.type == "hybrid":
            return self._flow.conclude(spec, Outcome("failed", Reason.DETERMINISTIC_FAILURE, _HYBRID))
        return await self._flow.step(spec)


def _step_id(phase: Phase) -> str:
    return f"phase:{phase.id}"


def _mentioned(phase: Phase) -> list[str]:
    """The state entries and phases that the phase's arguments refer to."""
    paths = PLACEHOLDER.findall(json.dumps(phase.args))
    return [path.removeprefix("state.").partition(".")[0] for path in paths]
