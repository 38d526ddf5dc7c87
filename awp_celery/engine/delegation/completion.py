"""Decides whether a manager's `complete` stands, and fills output/FINAL/."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation.deliverables import Deliverables, declared, names_in
from awp_celery.engine.evaluation import Evaluator
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Kind, StepSpec, without
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.reasons import Reason


@dataclass(frozen=True, slots=True)
class Verdict:
    # The first gate that did not pass. None: the answer is accepted.
    gate: str | None = None
    reason: str = ""
    feedback: str = ""
    # Set when the run must end here.
    ending: Ending | None = None
    evaluation: Json | None = None


class Completion:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._workflow = workflow
        self._evaluator = Evaluator(flow, workflow)
        self._rejections: Counter[str] = Counter()
        # By path: the version last offered, and the size of the one before it.
        self._offered: dict[str, FileRef] = {}
        self._earlier_sizes: dict[str, int] = {}

    async def check(
        self, turn: int, result: Json, subtasks: Sequence[Json], critique_mean: float | None
    ) -> Verdict:
        flow, step_id = self._flow, f"gates-{turn}"
        case = {
            "result": result,
            "critique_mean": critique_mean,
            "critique_rejections": self._rejections["critique"],
            **self._files(subtasks),
        }
        flow.outdate([step_id])  # after a `retry`, the same turn may bring another answer
        outcome = await flow.step(StepSpec(step_id, kinds.GATES.name, "gates", [turn], input=case))
        if not outcome.ok:
            message = f"The answer could not be checked: {outcome.message}"
            ending = flow.facts.stopping or Ending("partial", outcome.reason, message)
            return Verdict("gates", message, message, ending)
        for record in outcome.output.get("records", ()):
            self._record(turn, without(record, "remedy"))
            if record["verdict"] != "passed":
                return self._refusal(record)
        return await self._evaluate(turn, result)

    async def score_workers(self, turn: int, results: Mapping[str, Json]) -> dict[str, Json]:
        return await self._evaluator.score_steps(turn, results)

    def finalize(self, subtasks: Sequence[Json]) -> None:
        facts = self._flow.facts
        if facts.spec.parent is not None:
            return
        final = self._deliverables(subtasks).final()
        if changes := dict.fromkeys(facts.files.promoted()) | final:
            self._flow.record("final", Kind.FILES_PROMOTED, {"files": changes})

    def _deliverables(self, subtasks: Sequence[Json]) -> Deliverables:
        facts = self._flow.facts
        given = [*facts.spec.inputs, *self._workflow.bundle.files]
        return Deliverables(declared(facts.spec.task, subtasks, given), facts.files.worked_on())

    def _files(self, subtasks: Sequence[Json]) -> Json:
        deliverables, made = self._deliverables(subtasks), self._flow.facts.files.worked_on()
        for path in filter(None, deliverables.found.values()):
            if self._offered.get(path, made[path]) != made[path]:
                self._earlier_sizes[path] = self._offered[path].size
            self._offered[path] = made[path]
        superseded = deliverables.superseded()
        return {
            "sizes": {path: ref.size for path, ref in made.items() if path not in superseded},
            "declared": deliverables.found,
            "earlier_sizes": dict(self._earlier_sizes),
            **_asked_by_plan(subtasks, deliverables),
        }

    def _refusal(self, record: Json) -> Verdict:
        gate, reason = record["gate"], record["reason"]
        self._rejections[gate] += 1
        feedback = f"The {gate} gate refused the completion: {reason} {record.get('remedy', '')}".rstrip()
        unchecked = (
            Ending("partial", Reason.GATE_UNAVAILABLE, reason) if record["verdict"] == "not_run" else None
        )
        return Verdict(gate, reason, feedback, unchecked)

    async def _evaluate(self, turn: int, result: Json) -> Verdict:
        if not self._evaluator.active:
            return Verdict()
        scored = await self._evaluator.conclude(turn, result)
        if not (scored.ending or scored.wants_repair):
            self._record(turn, {"gate": "eval", "verdict": "passed", "reason": scored.summary})
            return Verdict(evaluation=scored.report)
        self._evaluator.repairs += scored.wants_repair
        verdict = "not_run" if scored.report["final_score"] is None else "rejected"
        self._record(turn, {"gate": "eval", "verdict": verdict, "reason": scored.summary})
        return Verdict("eval", scored.summary, scored.feedback, scored.ending, scored.report)

    def _record(self, turn: int, record: Json) -> None:
        self._flow.record(f"gate:{turn}:{record['gate']}", Kind.METRIC_GATE, {"iteration": turn, **record})


def _asked_by_plan(subtasks: Sequence[Json], deliverables: Deliverables) -> Json:
    """A name that no file stands for is kept, so that its gate reports it."""

    def located(name: str) -> str:
        return deliverables.locate(name) or name

    schemas: Json = {}
    programs: list[str] = []
    formats: dict[str, str] = {}
    for subtask in subtasks:
        outputs = [located(name) for name in names_in(subtask.get("required_outputs"))]
        if isinstance(given := subtask.get("schemas"), dict):
            schemas.update({located(name): given[name] for name in names_in(list(given))})
        for marked in (subtask.get("smoke_test"), subtask.get("executable")):
            programs += outputs if marked is True else map(located, names_in(marked))
        if isinstance(claimed := subtask.get("claimed_format"), str):
            formats.update(dict.fromkeys(outputs, claimed))
    runnable = [path for path in dict.fromkeys(programs) if path.endswith((".py", ".sh"))]
    return {"schemas": schemas, "programs": runnable, "formats": formats}
