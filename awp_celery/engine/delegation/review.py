"""The review that follows a round: critique, repair and validation of each result.

Each stage is a round of steps. A critic scores each result. One with a critical defect is repaired and scored again,
and the repair is dropped, with its files, if it scores lower. Then come checks that cost nothing, and a model
validates the results that pass them and are still in doubt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from awp_celery.definition.models.delegation import DelegationLoop, ModelValidation
from awp_celery.engine.delegation import format1
from awp_celery.engine.delegation.critique import (
    Critique,
    against_files,
    read_critique,
    with_required_tools,
    without_critic,
)
from awp_celery.engine.delegation.decisions import is_confidence, required_fields
from awp_celery.engine.delegation.history import Round, Work
from awp_celery.engine.delegation.metrics import record_critique, record_gate
from awp_celery.engine.delegation.novelty import unchanged_share
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.rounds import NO_DELEGATES_LEFT, Crew, without_context
from awp_celery.engine.delegation.submanagers import result_of
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.event_data import FilesReverted
from awp_celery.runlog.events import Ending, Kind, Outcome, StepSpec
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.gates import FixpointMetric
from awp_celery.runlog.loop_inputs import Envelope, Repair, RepairInput, RepairRequest, ReviewInput
from awp_celery.runlog.loop_outputs import BadFile, Evidence, ValidatorAnswer
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.values import as_text, start_of

_SHOWN_CHARS = 6000
_MOST_FILES = 30
# A repair that is this much like the result before it has changed almost nothing.
_FIXPOINT_SIMILARITY = 0.95
# What a bad file costs a result's confidence, and the most that all of them cost.
_COST_OF_CRITICAL_FILE = 0.2
_MOST_FOR_CRITICAL_FILES = 0.8
_COST_OF_FLAWED_FILE = 0.1
_MOST_FOR_FLAWED_FILES = 0.3


@dataclass(slots=True)
class _Version:
    """A delegate's result, or a repair of it."""

    step: str
    result: Json
    evidence: Evidence
    critique: Critique | None = None


@dataclass(slots=True)
class _Case:
    """One delegation while it is under review."""

    work: Work
    # Oldest first. A repair that is worse is taken off again, so the last is the one that counts.
    versions: list[_Version]
    # It gets no further repair.
    closed: bool = False
    feedback: list[str] = field(default_factory=list)
    # The step of the repair that was taken off, and whether that was for its score.
    dropped: str | None = None
    outscored: bool = False

    @property
    def latest(self) -> _Version:
        return self.versions[-1]

    def close(self, why: str) -> None:
        self.closed = True
        self.feedback.append(why)

    def repair_step_id(self, number: int) -> str:
        return f"{self.work.step}/repair-{number}"

    def reviewer_step(self, kind: kinds.StepKind[ReviewInput], result: Json) -> StepSpec:
        """The step in which a critic or a validator judges the latest version."""
        written: set[str] = set()
        for version in self.versions:
            written.update(version.evidence.get("files", ()))
        work = self.work
        given = ReviewInput(
            worker_id=work.name,
            instructions=work.envelope["instructions"],
            output_contract=work.envelope.get("output_contract"),
            result=start_of(as_text(result), _SHOWN_CHARS),
            files=sorted(written),
        )
        step_id = f"{self.latest.step}/{kind.name}"
        return StepSpec(step_id, kind.name, f"{work.name}_{kind.name}", work.order, input=given)

    def tools_called(self) -> set[str]:
        called: set[str] = set()
        for version in self.versions:
            called.update(version.evidence.get("tools", ()))
        return called


class Review:
    """Reviews each round of one loop. A method that runs steps gives an ending if they were interrupted."""

    def __init__(self, flow: Flow, config: DelegationLoop, crew: Crew, progress: Progress) -> None:
        self._flow = flow
        self._config = config
        self._crew = crew
        self._progress = progress
        self._tokens_spent_on_repairs = 0

    async def run(self, this_round: Round) -> Ending | None:
        """Review the round's whole results, and write what comes of it into its `works`.

        A review that is interrupted starts again after a `retry`, and finds its finished steps in the log.
        """
        name = f"turn-{this_round.turn}"
        due = [work for work in this_round.works.values() if work.outcome.whole and not work.reviewed]
        cases = [_Case(work, [_first_version(self._flow.facts, work)]) for work in due]
        ending = None
        if self._config.critique.enabled:
            ending = await self._criticise_and_repair(name, cases)
        for case in cases:
            case.work.result = case.latest.result
            case.work.critique = case.latest.critique
            case.work.chosen_step = case.latest.step
            case.work.feedback = case.feedback
            for version in case.versions:
                case.work.files |= self._flow.facts.files.left_by(version.step)
            record_critique(self._flow, case.work)
        ending = ending or await self._validate(name, cases)
        for case in cases:
            case.work.reviewed = ending is None
        await self._revert_dropped(name, cases, interrupted=ending is not None)
        return ending

    async def _revert_dropped(self, name: str, cases: Sequence[_Case], *, interrupted: bool) -> None:
        """Take back the changes to files that the dropped repairs made."""
        # After an interruption, a `retry` may yet finish or accept a repair that has no score.
        decided = [case for case in cases if case.outscored or not interrupted]
        dropped = [case.dropped for case in decided if case.dropped]
        if self._flow.facts.files.changed_last_by(dropped):
            await self._flow.recorded(f"reverted:{name}", Kind.FILES_REVERTED, FilesReverted(steps=dropped))

    # Critique.

    async def _criticise_and_repair(self, name: str, cases: Sequence[_Case]) -> Ending | None:
        ending = await self._criticise(f"{name}/critics", cases)
        for number in range(1, self._config.critique.max_repair_attempts + 1):
            if ending:
                break
            cases = [case for case in cases if self._admit_repair(case, number)]
            if not cases:
                break
            tokens_before = self._flow.facts.used["tokens"]
            ending = await self._repair(f"{name}/repairs-{number}", cases, number)
            self._tokens_spent_on_repairs += self._flow.facts.used["tokens"] - tokens_before
        return ending

    async def _criticise(self, name: str, cases: Sequence[_Case]) -> Ending | None:
        """Give the latest version of each case its critique."""
        specs = [case.reviewer_step(kinds.CRITIC, case.latest.result) for case in cases]
        outcomes = await self._crew.run(name, specs)
        ending = self._crew.interruption(outcomes)
        for case, outcome in zip(cases, outcomes, strict=True):
            critique: Critique | None
            if outcome.ok:
                critique = against_files(read_critique(outcome.output), self._flow.facts.files.current())
            elif ending:
                continue
            else:
                self._note_no_verdict(case, "critic", outcome)
                critique = without_critic(case.work.envelope, case.latest.result)
            critique = with_required_tools(critique, case.work.envelope, case.tools_called())
            case.latest.critique = critique
            if critique:
                self._progress.pitfalls.learn(critique)
        return ending

    def _note_no_verdict(self, case: _Case, role: str, outcome: Outcome) -> None:
        case.feedback.append(f"The {role} gave no verdict ({outcome.reason}).")
        self._flow.warn(f"The {role} of {case.work.name} gave no verdict. {outcome.message}")

    # Repair.

    def _admit_repair(self, case: _Case, number: int) -> bool:
        """Whether the case gets this repair. One that needs it and cannot have it is closed, with the reason."""
        critique = case.latest.critique
        if case.closed or not critique or not critique.critical or "submanager" in case.work.envelope:
            return False
        step_id = case.repair_step_id(number)
        if self._reached_fixpoint(case, number):
            case.work.at_fixpoint = True
            case.close(
                "Its repair changed almost nothing (repair_fixpoint_detected). It needs another approach."
            )
        elif self._repair_tokens_left() == 0 and not self._flow.charged(step_id):
            case.close("It was not repaired: repair_budget_fraction is used up.")
        elif not self._crew.hire(step_id):
            case.close(f"It was not repaired: {NO_DELEGATES_LEFT}.")
        return not case.closed

    def _reached_fixpoint(self, case: _Case, number: int) -> bool:
        """Whether the last repair changed almost nothing. If so, that is recorded."""
        if len(case.versions) < 2:
            return False
        earlier, last = case.versions[-2:]
        facts = self._flow.facts
        if format1.applies(facts):
            alikeness = format1.likeness(earlier.result, last.result)
        else:
            alikeness = unchanged_share(facts, [version.step for version in case.versions], case.work.name)
        if alikeness < _FIXPOINT_SIMILARITY:
            return False
        data = FixpointMetric(
            iteration=case.work.order[0],
            gate="repair_fixpoint",
            verdict="rejected",
            reason="repair_fixpoint_detected",
            sim=alikeness,
            attempt=number,
            worker_id=case.work.name,
            previous_step=earlier.step,
        )
        record_gate(self._flow, self._config, f"fixpoint:{last.step}", data)
        return True

    def _repair_tokens_left(self) -> int | None:
        """What is left of `repair_budget_fraction`, or None if the run has no cap on tokens."""
        cap = self._flow.facts.budget.get("tokens")
        if cap is None:
            return None
        for_repairs = int(cap * self._config.critique.repair_budget_fraction)
        return max(0, for_repairs - self._tokens_spent_on_repairs)

    async def _repair(self, name: str, cases: Sequence[_Case], number: int) -> Ending | None:
        """Repair each case once, and keep the repairs that a critic finds no worse."""
        specs = [self._repair_step(case, number, among=len(cases)) for case in cases]
        outcomes = await self._crew.run(name, specs)
        ending = self._crew.interruption(outcomes)
        repaired = []
        for case, spec, outcome in zip(cases, specs, outcomes, strict=True):
            case.work.repairs = number
            if outcome.ok:
                case.versions.append(self._repaired_version(case, spec.id, outcome))
                repaired.append(case)
            elif not ending:
                case.dropped = spec.id
                case.close(f"Its repair failed ({outcome.reason}): {outcome.message}")
        ending = ending or await self._criticise(f"{name}/critics", repaired)
        for case in repaired:
            _drop_repair_if_worse(case)
        return ending

    def _repair_step(self, case: _Case, number: int, among: int) -> StepSpec:
        work = case.work
        step_id = case.repair_step_id(number)
        addition = RepairRequest(repair=_repair_of(case.latest))
        most_tokens = self._tokens_for_repair(step_id, among)
        if most_tokens is not None:
            addition["most_tokens"] = most_tokens
        given: RepairInput = {**without_context(work.envelope), **addition}
        return StepSpec(
            step_id,
            kinds.REPAIR.name,
            f"{work.name}_repair",
            [*work.order, number],
            input=given,
            charges={"workers": 1},
            identity=self._flow.facts.steps[work.step].spec.identity,
        )

    def _tokens_for_repair(self, step_id: str, among: int) -> int | None:
        """One repair's part of the tokens that are left for repairs, since they run side by side."""
        tokens_left = self._repair_tokens_left()
        if tokens_left is None:
            return None
        own_part = tokens_left // among
        earlier = self._flow.facts.steps.get(step_id)
        if earlier is None:
            return own_part
        # One that goes on after a `retry` counts its earlier calls again, so it must not get less than it had.
        return max(own_part, kinds.REPAIR.input_of(earlier.spec).get("most_tokens", 0))

    def _repaired_version(self, case: _Case, step_id: str, outcome: Outcome) -> _Version:
        evidence = _evidence_of(self._flow.facts, step_id, outcome)
        # A bad file that the repair left alone is still bad.
        bad_before = case.latest.evidence.get("bad_files", [])
        untouched = [bad for bad in bad_before if bad["path"] not in evidence["files"]]
        evidence["bad_files"] = [*untouched, *evidence.get("bad_files", ())]
        return _Version(step_id, self._flow.privacy.masked(outcome.output, case.work.name), evidence)

    # Validation.

    async def _validate(self, name: str, cases: Sequence[_Case]) -> Ending | None:
        share_left = self._crew.share_left(self._progress.turns)
        in_doubt = []
        for case in cases:
            work = case.work
            bad_files = case.latest.evidence.get("bad_files", [])
            problems = _plain_problems(work.envelope, work.result, bad_files)
            work.result = lowered_for_bad_files(work.result, bad_files)
            case.feedback += problems
            if not problems and needs_validator(self._config.validation.llm, work.confidence, share_left):
                in_doubt.append(case)
        specs = [case.reviewer_step(kinds.VALIDATOR, case.work.result) for case in in_doubt]
        outcomes = await self._crew.run(f"{name}/validators", specs)
        ending = self._crew.interruption(outcomes) if outcomes else None
        for case, outcome in zip(in_doubt, outcomes, strict=True):
            if outcome.ok:
                _apply_validation(case, outcome.output)
            elif not ending:
                self._note_no_verdict(case, "validator", outcome)
        return ending


def _first_version(facts: Facts, work: Work) -> _Version:
    result = Privacy(facts.spec.private).masked(result_of(facts, work.step, work.outcome), work.name)
    return _Version(work.step, result, _evidence_of(facts, work.step, work.outcome))


def _evidence_of(facts: Facts, step_id: str, outcome: Outcome) -> Evidence:
    written = facts.files.written_by(step_id)[:_MOST_FILES]
    return {"files": written, **outcome.evidence}


def _repair_of(version: _Version) -> Repair:
    assert version.critique is not None
    return Repair(
        result=start_of(as_text(version.result), _SHOWN_CHARS),
        defects=[str(defect) for defect in version.critique.serious],
        prescriptions=version.critique.prescriptions,
        stderr=version.evidence.get("stderr", ""),
    )


def _drop_repair_if_worse(case: _Case) -> None:
    """Take the latest version off the case if it has a lower score than the one before it, or none."""
    before = case.versions[-2].critique
    after = case.latest.critique
    if before and after and after.score >= before.score:
        return
    case.outscored = bool(before and after)
    case.dropped = case.versions.pop().step
    case.close("Its repair was not shown to be better, so the earlier result stands.")


def _plain_problems(envelope: Envelope, result: Json, bad_files: Sequence[BadFile]) -> list[str]:
    """What is wrong with a result that no model is needed to see."""
    problems = []
    content = [name for name in result if name not in ("error", "confidence") and not name.startswith("_")]
    if not content:
        problems.append("Its result holds nothing but an error or a confidence.")
    if missing := [name for name in required_fields(envelope) if name not in result]:
        problems.append(f"Its result lacks {', '.join(missing)}.")
    problems += [f"{bad['path']} {bad['fault']} Have it written again." for bad in bad_files]
    return problems


def lowered_for_bad_files(result: Json, bad_files: Sequence[BadFile]) -> Json:
    """The result with less confidence for its bad files. If some are critical, only those count."""
    if not bad_files:
        return result
    if critical := sum(bad["critical"] for bad in bad_files):
        cost = min(_MOST_FOR_CRITICAL_FILES, _COST_OF_CRITICAL_FILE * critical)
    else:
        cost = min(_MOST_FOR_FLAWED_FILES, _COST_OF_FLAWED_FILE * len(bad_files))
    return {**result, "confidence": round(max(0.0, result["confidence"] - cost), 4)}


def needs_validator(config: ModelValidation, confidence: float, share_left: float) -> bool:
    """Whether a result is doubtful enough, and enough budget is left, for a model to validate it."""
    return (
        config.enabled
        and confidence <= config.skip_when_confidence_above
        and share_left >= config.skip_when_budget_remaining_below
    )


def _apply_validation(case: _Case, answer: ValidatorAnswer) -> None:
    """Give the result the validator's confidence, and pass on to the manager what it said."""
    adjusted = answer.get("adjusted_confidence")
    if is_confidence(adjusted):
        case.work.result = {**case.work.result, "confidence": adjusted}
    said = " ".join(str(part) for part in (answer.get("feedback"), answer.get("suggestion")) if part)
    if not answer["valid"]:
        said = f"The validator rejects it. {said}".strip()
    if said:
        case.feedback.append(said)
