"""What follows a round: critique, repairs and validation, each a round of steps in turn."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from awp_celery.definition.models.delegation import DelegationLoop, ModelValidation
from awp_celery.engine.delegation.critique import (
    Critique,
    against_files,
    read_critique,
    with_required_tools,
    without_critic,
)
from awp_celery.engine.delegation.decisions import is_confidence, required_fields
from awp_celery.engine.delegation.history import Iteration, Work
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.rounds import NO_WORKERS, Crew
from awp_celery.engine.delegation.submanagers import result_of
from awp_celery.engine.flow import Flow
from awp_celery.engine.simhash import simhash, similarity
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Kind, Outcome, StepSpec, without
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.values import as_text


def result_problems(envelope: Json, result: Json, bad_files: list[Json]) -> list[str]:
    found = []
    if not [name for name in result if name not in ("error", "confidence") and not name.startswith("_")]:
        found.append("Its result holds nothing but an error or a confidence.")
    if missing := [name for name in required_fields(envelope) if name not in result]:
        found.append(f"Its result lacks {', '.join(missing)}.")
    return found + [f"{each['path']} {each['fault']} Have it written again." for each in bad_files]


def less_bad_files(result: Json, bad_files: list[Json]) -> Json:
    critical = sum(each["critical"] for each in bad_files)
    cost = min(0.8, 0.2 * critical) if critical else min(0.3, 0.1 * len(bad_files))
    return {**result, "confidence": round(max(0.0, result["confidence"] - cost), 4)} if cost else result


def wants_model(config: ModelValidation, confidence: float, share_left: float) -> bool:
    return (
        config.enabled
        and confidence <= config.skip_when_confidence_above
        and share_left >= config.skip_when_budget_remaining_below
    )


def with_verdict(result: Json, verdict: Json) -> tuple[Json, list[str]]:
    """The result with the validator's confidence, and what the manager should hear of the verdict."""
    if is_confidence(adjusted := verdict.get("adjusted_confidence")):
        result = {**result, "confidence": adjusted}
    said = " ".join(str(verdict[name]) for name in ("feedback", "suggestion") if verdict.get(name))
    if not verdict["valid"]:
        said = f"The validator rejects it. {said}".strip()
    return result, [said] if said else []


_SHOWN_CHARS = 6000
_MOST_FILES = 30
_FIXPOINT = 0.95


def alikeness(first: Json, second: Json) -> float:
    shown = ({name: each[name] for name in each if not name.startswith("_")} for each in (first, second))
    one, other = (simhash(json.dumps(each, sort_keys=True, ensure_ascii=False)) for each in shown)
    return similarity(one, other)


@dataclass(slots=True)
class _Version:
    """A worker's result, or a repair of it."""

    step: str
    result: Json
    evidence: Json
    critique: Critique | None = None


@dataclass(slots=True)
class _Case:
    work: Work
    # Oldest first. A repair that is no better is taken off again, so the last is the one that counts.
    versions: list[_Version]
    closed: bool = False
    feedback: list[str] = field(default_factory=list)
    # The repair that was taken off, and whether that was for its score.
    dropped: str | None = None
    outscored: bool = False

    def close(self, why: str) -> None:
        self.closed = True
        self.feedback.append(why)

    def spec(self, kind: str, step_id: str, given: Json) -> StepSpec:
        return StepSpec(step_id, kind, f"{self.work.name}_{kind}", self.work.order, input=given)

    def shown(self, result: Json) -> Json:
        files = sorted({path for version in self.versions for path in version.evidence.get("files", ())})
        asked = {
            name: self.work.envelope.get(name) for name in ("worker_id", "instructions", "output_contract")
        }
        return {**asked, "result": as_text(result)[:_SHOWN_CHARS], "files": files}


class Review:
    def __init__(self, flow: Flow, config: DelegationLoop, crew: Crew, progress: Progress) -> None:
        self._flow = flow
        self._config = config
        self._crew = crew
        self._progress = progress
        self._repair_tokens = 0

    async def run(self, iteration: Iteration) -> Ending | None:
        """One that is interrupted starts again after a `retry`, and finds its finished steps in the log."""
        flow, name = self._flow, f"turn-{iteration.number}"
        cases = [
            _Case(work, [_first_version(flow.facts, work)])
            for work in iteration.works.values()
            if work.outcome.whole and not work.reviewed
        ]
        ending = await self._criticise_and_repair(name, cases) if self._config.critique.enabled else None
        for case in cases:
            work, best = case.work, case.versions[-1]
            work.result, work.critique, work.feedback = best.result, best.critique, case.feedback
            work.chosen_step = best.step
        ending = ending or await self._validate(name, cases)
        for case in cases:
            case.work.reviewed = ending is None
        # After an interruption, a `retry` may yet finish or accept a repair that has no score.
        dropped = [case.dropped for case in cases if case.dropped and (case.outscored or not ending)]
        if flow.facts.files.changed_last_by(dropped):
            await flow.recorded(f"reverted:{name}", Kind.FILES_REVERTED, {"steps": dropped})
        return ending

    async def _criticise_and_repair(self, name: str, cases: Sequence[_Case]) -> Ending | None:
        ending = await self._criticise(f"{name}/critics", cases)
        for attempt in range(1, self._config.critique.max_repair_attempts + 1):
            if ending or not (cases := [case for case in cases if self._may_repair(case, attempt)]):
                break
            before = self._flow.facts.used["tokens"]
            ending = await self._repair(f"{name}/repairs-{attempt}", cases, attempt)
            self._repair_tokens += self._flow.facts.used["tokens"] - before
        return ending

    async def _criticise(self, name: str, cases: Sequence[_Case]) -> Ending | None:
        latest = [case.versions[-1] for case in cases]
        specs = [
            case.spec("critic", f"{version.step}/critic", case.shown(version.result))
            for case, version in zip(cases, latest, strict=True)
        ]
        outcomes = await self._crew.run(name, specs)
        ending = self._crew.interruption(outcomes)
        for case, version, outcome in zip(cases, latest, outcomes, strict=True):
            if outcome.ok:
                critique: Critique | None = against_files(
                    read_critique(outcome.output), self._flow.facts.files.current()
                )
            elif ending:
                continue
            else:
                self._note_no_verdict(case, "critic", outcome)
                critique = without_critic(case.work.envelope, version.result)
            called = [tool for each in case.versions for tool in each.evidence.get("tools", ())]
            version.critique = with_required_tools(critique, case.work.envelope, called)
            if version.critique:
                self._progress.pitfalls.learn(version.critique)
        return ending

    def _may_repair(self, case: _Case, attempt: int) -> bool:
        critique, step_id = case.versions[-1].critique, f"{case.work.step}/repair-{attempt}"
        if case.closed or not critique or not critique.critical or "submanager" in case.work.envelope:
            return False
        spent = self._tokens_left() == 0
        if self._at_fixpoint(case, attempt):
            case.work.at_fixpoint = True
            case.close(
                "Its repair changed almost nothing (repair_fixpoint_detected). It needs another approach."
            )
        elif spent and not self._flow.charged(step_id):
            case.close("It was not repaired: repair_budget_fraction is used up.")
        elif not self._crew.hire(step_id):
            case.close(f"It was not repaired: {NO_WORKERS}.")
        return not case.closed

    def _tokens_left(self) -> int | None:
        if (cap := self._flow.facts.budget.get("tokens")) is None:
            return None
        return max(0, int(cap * self._config.critique.repair_budget_fraction) - self._repair_tokens)

    def _within_share(self, spec: StepSpec, among: int) -> StepSpec:
        """Repairs run side by side, so each is given its own part of what is left."""
        if (left := self._tokens_left()) is None:
            return spec
        # One that goes on after a `retry` counts its earlier calls again.
        earlier = self._flow.facts.steps.get(spec.id)
        most = max(left // among, earlier.spec.input.get("most_tokens", 0) if earlier else 0)
        return replace(spec, input={**spec.input, "most_tokens": most})

    def _at_fixpoint(self, case: _Case, attempt: int) -> bool:
        if len(case.versions) < 2:
            return False
        earlier, last = case.versions[-2:]
        if (sim := alikeness(earlier.result, last.result)) < _FIXPOINT:
            return False
        about = {"sim": sim, "attempt": attempt, "worker_id": case.work.name, "previous_step": earlier.step}
        verdict = {"gate": "repair_fixpoint", "verdict": "rejected", "reason": "repair_fixpoint_detected"}
        self._flow.record(
            f"fixpoint:{last.step}", Kind.METRIC_GATE, {"iteration": case.work.order[0], **verdict, **about}
        )
        return True

    def _repair_of(self, case: _Case, attempt: int) -> StepSpec:
        repaired = self._flow.facts.steps[case.work.step].spec
        return replace(_repair_spec(case, attempt), identity=repaired.identity)

    async def _repair(self, name: str, cases: Sequence[_Case], attempt: int) -> Ending | None:
        specs = [self._within_share(self._repair_of(case, attempt), len(cases)) for case in cases]
        outcomes = await self._crew.run(name, specs)
        ending, repaired = self._crew.interruption(outcomes), []
        for case, spec, outcome in zip(cases, specs, outcomes, strict=True):
            case.work.repairs = attempt
            if outcome.ok:
                own = {"files": self._flow.facts.files.written_by(spec.id)[:_MOST_FILES], **outcome.evidence}
                evidence = _after_repair(case.versions[-1].evidence, own)
                case.versions.append(
                    _Version(spec.id, self._flow.privacy.masked(outcome.output, case.work.name), evidence)
                )
                repaired.append(case)
            elif not ending:
                case.dropped = spec.id
                case.close(f"Its repair failed ({outcome.reason}): {outcome.message}")
        ending = ending or await self._criticise(f"{name}/critics", repaired)
        for case in repaired:
            earlier, new = (version.critique for version in case.versions[-2:])
            if not earlier or not new or new.score < earlier.score:
                case.dropped, case.outscored = case.versions.pop().step, bool(earlier and new)
                case.close("Its repair was not shown to be better, so the earlier result stands.")
        return ending

    async def _validate(self, name: str, cases: Sequence[_Case]) -> Ending | None:
        share_left, asked = self._crew.share_left(self._progress.turns), []
        for case in cases:
            work, bad_files = case.work, case.versions[-1].evidence.get("bad_files", [])
            problems = result_problems(work.envelope, work.result, bad_files)
            work.result = less_bad_files(work.result, bad_files)
            case.feedback += problems
            if not problems and wants_model(self._config.validation.llm, work.confidence, share_left):
                asked.append(case)
        specs = [
            case.spec("validator", f"{case.versions[-1].step}/validator", case.shown(case.work.result))
            for case in asked
        ]
        outcomes = await self._crew.run(f"{name}/validators", specs)
        ending = self._crew.interruption(outcomes) if outcomes else None
        for case, outcome in zip(asked, outcomes, strict=True):
            if outcome.ok:
                case.work.result, said = with_verdict(case.work.result, outcome.output)
                case.feedback += said
            elif not ending:
                self._note_no_verdict(case, "validator", outcome)
        return ending

    def _note_no_verdict(self, case: _Case, role: str, outcome: Outcome) -> None:
        case.feedback.append(f"The {role} gave no verdict ({outcome.reason}).")
        self._flow.warn(f"The {role} of {case.work.name} gave no verdict. {outcome.message}")


def _first_version(facts: Facts, work: Work) -> _Version:
    evidence = {"files": facts.files.written_by(work.step)[:_MOST_FILES], **work.outcome.evidence}
    result = Privacy(facts.spec.private).masked(result_of(facts, work.step, work.outcome), work.name)
    return _Version(work.step, result, evidence)


def _repair_spec(case: _Case, attempt: int) -> StepSpec:
    work, last = case.work, case.versions[-1]
    assert last.critique is not None
    repair = {
        "result": as_text(last.result)[:_SHOWN_CHARS],
        "defects": [str(defect) for defect in last.critique.defects if defect.severity != "info"],
        "prescriptions": last.critique.prescriptions,
        "stderr": last.evidence.get("stderr", ""),
    }
    given = {**without(work.envelope, "context", "input_context"), "repair": repair}
    step_id = f"{work.step}/repair-{attempt}"
    return StepSpec(
        step_id,
        kinds.REPAIR.name,
        f"{work.name}_repair",
        [*work.order, attempt],
        input=given,
        charges={"workers": 1},
    )


def _after_repair(earlier: Json, own: Json) -> Json:
    """A bad file that the repair left alone is still bad."""
    untouched = [each for each in earlier.get("bad_files", ()) if each["path"] not in own.get("files", ())]
    return {**own, "bad_files": [*untouched, *own.get("bad_files", ())]}
