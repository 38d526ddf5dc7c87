"""Decides whether a manager's `complete` stands, and fills output/FINAL/.

An answer goes through the chain of gates, which is one step, and is then evaluated if the workflow asks for that.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation.deliverables import Deliverables, guessed_names, names_in, owed_names
from awp_celery.engine.delegation.metrics import record_gate
from awp_celery.engine.evaluation import Evaluator
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog import gates, kinds
from awp_celery.runlog.event_data import FilesPromoted
from awp_celery.runlog.events import Ending, Kind, StepSpec
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.gates import GateRecord, GatesOutput, GateVerdict, MetricGate
from awp_celery.runlog.loop_inputs import GatesInput, OfferedFiles, PlanDemands
from awp_celery.runlog.loop_outputs import Subtask
from awp_celery.runlog.reasons import Reason

_RUNNABLE = (".py", ".sh")


@dataclass(frozen=True, slots=True)
class Verdict:
    """What the gates and the evaluation made of an answer. The empty verdict accepts it."""

    # The first gate that did not pass, and why.
    gate: str | None = None
    reason: str = ""
    # What the manager is told.
    feedback: str = ""
    # This is set when the run must end here.
    ending: Ending | None = None
    evaluation: Mapping[str, object] | None = None
    # What the gates have noted without rejecting for it, and no earlier verdict had.
    notes: Sequence[str] = ()


class Completion:
    """Checks each answer of one loop, and remembers what the gates need to know of the earlier ones."""

    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._workflow = workflow
        self._evaluator = Evaluator(flow, workflow)
        self._rejections_by_gate: Counter[str] = Counter()
        # By path: the version that was last offered, and the size of the one before it.
        self._offered: dict[str, FileRef] = {}
        self._earlier_sizes: dict[str, int] = {}
        self._noted: set[str] = set()

    async def check(
        self, turn: int, result: Json, subtasks: Sequence[Subtask], critique_mean: float | None
    ) -> Verdict:
        flow = self._flow
        given: GatesInput = {
            "result": result,
            "critique_mean": critique_mean,
            "critique_rejections": self._rejections_by_gate[gates.CRITIQUE.name],
            **self._offer_files(subtasks),
        }
        step_id = f"gates-{turn}"
        flow.outdate([step_id])  # After a `retry`, the same turn may bring another answer.
        outcome = await flow.step(StepSpec(step_id, kinds.GATES.name, "gates", [turn], input=given))
        if not outcome.ok:
            message = f"The answer could not be checked: {outcome.message}"
            ending = flow.facts.stopping or Ending("partial", outcome.reason, message)
            return Verdict("gates", message, message, ending)
        output: GatesOutput = outcome.output
        records = output.get("records", [])
        for record in records:
            self._record(turn, record)
        if records and records[-1]["verdict"] != "passed":
            verdict = self._refusal(records[-1])
        else:
            verdict = await self._evaluate(turn, result)
        return verdict if verdict.ending else replace(verdict, notes=self._new_notes(records))

    def _new_notes(self, records: Sequence[GateRecord]) -> list[str]:
        advice = dict.fromkeys(note for record in records for note in record.get("advice", ()))
        new = [note for note in advice if note not in self._noted]
        self._noted.update(new)
        return new

    async def score_delegates(self, turn: int, results: Mapping[str, Json]) -> Mapping[str, object]:
        """The evaluation of each result by the delegate's name, if the workflow asks for these."""
        return await self._evaluator.score_steps(turn, results)

    def promote_deliverables(self, subtasks: Sequence[Subtask]) -> None:
        """Put the deliverables of a root run under output/FINAL/, in place of any from before a `retry`."""
        facts = self._flow.facts
        if not facts.spec.stands_alone:
            return
        removals = dict.fromkeys(facts.files.promoted())
        deliverables, _ = self._deliverables(subtasks)
        if changes := removals | deliverables.final():
            self._flow.record("final", Kind.FILES_PROMOTED, FilesPromoted(files=changes))

    def _deliverables(self, subtasks: Sequence[Subtask]) -> tuple[Deliverables, list[str]]:
        """The files that are owed or were rightly guessed, and the names of the guesses that were not written."""
        facts = self._flow.facts
        given = [*facts.spec.inputs, *self._workflow.bundle.files]
        made = facts.files.worked_on()
        owed = owed_names(facts.spec.task, subtasks, given)
        guesses = guessed_names(facts.spec.task, owed, given, made)
        return Deliverables([*owed, *guesses.written], made), guesses.unwritten

    def _offer_files(self, subtasks: Sequence[Subtask]) -> OfferedFiles:
        """Describe the run's files for the gates, and note which version of each deliverable they are shown."""
        deliverables, unwritten = self._deliverables(subtasks)
        made = self._flow.facts.files.worked_on()
        for path in filter(None, deliverables.found.values()):
            earlier = self._offered.get(path)
            if earlier is not None and earlier != made[path]:
                self._earlier_sizes[path] = earlier.size
            self._offered[path] = made[path]
        superseded = deliverables.superseded()
        return {
            "sizes": {path: ref.size for path, ref in made.items() if path not in superseded},
            "declared": deliverables.found,
            "unwritten": unwritten,
            "earlier_sizes": dict(self._earlier_sizes),
            **_demands_of(subtasks, deliverables),
        }

    def _refusal(self, record: GateRecord) -> Verdict:
        gate = record["gate"]
        reason = record["reason"]
        self._rejections_by_gate[gate] += 1
        feedback = f"The {gate} gate refused the completion: {reason} {record.get('remedy', '')}".rstrip()
        if record["verdict"] == "not_run":
            return Verdict(gate, reason, feedback, Ending("partial", Reason.GATE_UNAVAILABLE, reason))
        return Verdict(gate, reason, feedback)

    async def _evaluate(self, turn: int, result: Json) -> Verdict:
        if not self._evaluator.active:
            return Verdict()
        scored = await self._evaluator.conclude(turn, result)
        if not (scored.ending or scored.wants_repair):
            self._record(turn, GateRecord(gate="eval", verdict="passed", reason=scored.summary))
            return Verdict(evaluation=scored.report)
        if scored.wants_repair:
            self._evaluator.repairs += 1
        verdict: GateVerdict = "not_run" if scored.report["final_score"] is None else "rejected"
        self._record(turn, GateRecord(gate="eval", verdict=verdict, reason=scored.summary))
        return Verdict("eval", scored.summary, scored.feedback, scored.ending, scored.report)

    def _record(self, turn: int, record: GateRecord) -> None:
        data = cast(MetricGate, {"iteration": turn, **record})
        data.pop("remedy", None)
        data.pop("advice", None)
        assert self._workflow.loop is not None
        record_gate(self._flow, self._workflow.loop, f"gate:{turn}:{record['gate']}", data)


def _demands_of(subtasks: Sequence[Subtask], deliverables: Deliverables) -> PlanDemands:
    """The schemas, programs and formats that the plan names, by the path of the file that stands for each name."""

    def located(name: str) -> str:
        # A name that no file stands for is kept, so that its gate reports it.
        return deliverables.locate(name) or name

    schemas: dict[str, Json] = {}
    programs: list[str] = []
    formats: dict[str, str] = {}
    for subtask in subtasks:
        outputs = [located(name) for name in names_in(subtask.get("required_outputs"))]
        schema_by_name = subtask.get("schemas")
        if isinstance(schema_by_name, dict):
            for name in names_in(list(schema_by_name)):
                schemas[located(name)] = schema_by_name[name]
        for marked in (subtask.get("smoke_test"), subtask.get("executable")):
            if marked is True:
                programs += outputs
            else:
                programs += map(located, names_in(marked))
        claimed = subtask.get("claimed_format")
        if isinstance(claimed, str):
            formats.update(dict.fromkeys(outputs, claimed))
    runnable = [path for path in dict.fromkeys(programs) if path.endswith(_RUNNABLE)]
    return PlanDemands(schemas=schemas, programs=runnable, formats=formats)
