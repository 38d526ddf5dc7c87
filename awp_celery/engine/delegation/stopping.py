"""The rules that refuse a manager's move, or end a loop that gets no further.

The loop asks `StopRules`, which notices repeated rounds and results that no longer change. It has three helpers with a
count each: `Stall` for turns without progress, `Rejections` for answers that a gate keeps refusing, and `DefectTally`
for defects that keep coming back. Each `retry` starts with new rules, so all counts begin again.

No rule holds new work against a manager. `novelty` says what that is.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from enum import StrEnum
from statistics import fmean, pvariance
from typing import NamedTuple

from awp_celery.definition.models import delegation
from awp_celery.definition.models.delegation import DelegationLoop, Termination
from awp_celery.engine.delegation import format1
from awp_celery.engine.delegation.critique import Critique
from awp_celery.engine.delegation.history import Round
from awp_celery.engine.delegation.progress import Progress
from awp_celery.runlog.events import Ending
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.gates import CRITIQUE, gate_named
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.reasons import Reason

_MOST_UNUSABLE_TURNS = 5
# A round that uses a delegate's name for this many times or more, and brings nothing new, counts as confidence 0.
_USES_OF_A_NAME = 3

# A loop can converge from this turn on, and only once it has had a turn for each open subtask and the spare ones.
_FIRST_CONVERGING_TURN = 5
_SPARE_TURNS = 3
_CONVERGED_DELTA = 0.05
# A confidence that stays this high is success, and not convergence.
_NEARLY_CERTAIN = 0.95
_SAME_FINDINGS_IN_A_ROW = 3

# A confidence that wavers by less than this variance, around a mean below this, is also flat.
_WAVERING_VARIANCE = 0.01
_MIDDLING_CONFIDENCE = 0.7
_COMPARED_CHARS = 2000
_ALIKE_RATIO = 0.85
_STRATEGIES = {
    "decompose_finer": "Split the work into smaller parts, each with one clear result.",
    "simplify": "Drop what is optional, and solve the simplest version of the task first.",
    "reframe": "State the problem another way, and take an approach you have not tried.",
    "escalate": "Give one worker the hardest part, with all that is known and every tool it needs.",
}

_GOOD_SCORE = 0.7
_LEAST_WEIGHT_OF_INCOMPLETE = 0.2


class IdleCause(StrEnum):
    """Why a turn counts for nothing. The values are stored, as the end of a stall's reason."""

    PLAN_LOOP = "plan_loop"
    DIAGNOSE_LOOP = "diagnose_loop"
    REPEATED_DELEGATIONS = "repeated_delegations"


def _stall_reason(cause: IdleCause | None) -> str:
    return f"{Reason.STALL_DETECTED}_{cause}" if cause else Reason.STALL_DETECTED.value


# Every reason for which `Stall` can end a loop.
STALL_REASONS = frozenset(_stall_reason(cause) for cause in (None, *IdleCause))


class TurnResult(NamedTuple):
    """What one turn achieved."""

    confidence: float
    findings: str
    idle_cause: IdleCause | None = None
    # Whether it did new work.
    is_new: bool = False


class StopRules:
    """Watches one opening of a loop. A method that gives an ending gives None if the loop may go on."""

    def __init__(self, config: DelegationLoop, facts: Facts, progress: Progress) -> None:
        self._config = config
        self._facts = facts
        self._progress = progress
        self._rounds: list[TurnResult] = []
        # By a round's signature: the revision of the files when it last ended.
        self._ran_at: dict[tuple[str, ...], int] = {}
        self._uses_by_name: Counter[str] = Counter()
        # The names in the last round that have been used too often.
        self._overused_names: list[str] = []
        self._times_held_back = 0
        self._defects = DefectTally(config.critique)
        self.stall = Stall(config.termination)
        self.rejections = Rejections(config.budget.max_rejected_completions)
        # How many turns in a row have given no usable decision.
        self.unusable_turns = 0
        # What was wrong with the last of them.
        self.last_problem: str | None = None

    def converged(self, turn: int) -> Ending | None:
        """End the loop if more rounds would no longer change its results."""
        termination = self._config.termination
        if not termination.enabled or termination.action == "warn" or self.stall.is_switching:
            return None
        if not format1.applies(self._facts) and self._is_getting_on():
            return None
        if not has_converged(self._rounds, turn, self._progress.plan.open_count):
            return None
        return Ending("partial", Reason.FORCED_CONVERGENCE, "More rounds no longer change the results.")

    def _is_getting_on(self) -> bool:
        """Whether a subtask or a gate's repair is still due, or one of the last two rounds did new work."""
        has_work_due = bool(self._progress.plan.unstarted or self.rejections.unrepaired)
        return has_work_due or any(each.is_new for each in self._rounds[-2:])

    def is_redundant(self, envelopes: Sequence[Envelope]) -> bool:
        """Whether these envelopes repeat an earlier round, while the work is too weak to complete with."""
        is_weak = self._scores_below(self._config.critique.min_score_to_complete)
        ran_at = self._ran_at.get(round_signature(envelopes))
        if not is_weak or ran_at is None:
            return False
        return format1.applies(self._facts) or not self._has_cause_to_repeat(envelopes, ran_at)

    def _has_cause_to_repeat(self, envelopes: Sequence[Envelope], ran_at: int) -> bool:
        """Whether the same instructions now mean other work."""
        unstarted = self._progress.plan.unstarted
        starts_subtask = any(envelope.get("subtask_id") in unstarted for envelope in envelopes)
        files_have_changed = ran_at != self._progress.novelty.revision
        # The critique gate only says again that the round was weak.
        is_repair = self.rejections.unrepaired not in (None, CRITIQUE.name)
        return starts_subtask or files_have_changed or is_repair

    def held_back(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        """The envelopes that start a new subtask while the work so far is too weak to build on."""
        critique = self._config.critique
        if self._times_held_back >= critique.max_delegation_blocks:
            return []
        if not self._scores_below(critique.min_score_to_delegate):
            return []
        begun: set[str | None] = set()
        for past in self._progress.history:
            begun.update(envelope.get("subtask_id") for envelope in past.envelopes)
        linked = [envelope for envelope in envelopes if "subtask_id" in envelope]
        starting = [envelope for envelope in linked if envelope["subtask_id"] not in begun]
        if starting:
            self._times_held_back += 1
        return starting

    def after_round(self, finished: Round) -> Ending | None:
        self.rejections.note_round()
        progress = self._progress
        is_new = progress.novelty.add(finished, progress.plan.completed)
        in_format1 = format1.applies(self._facts)
        is_spared = is_new and not in_format1
        self._ran_at[round_signature(finished.envelopes)] = progress.novelty.revision
        self._uses_by_name.update(finished.works.keys())
        self._overused_names = [
            name for name in finished.works if not is_spared and self._uses_by_name[name] >= _USES_OF_A_NAME
        ]
        achieved = TurnResult(finished.confidence, finished.key_findings, is_new=is_new)
        self._rounds.append(achieved)
        if self._overused_names:
            achieved = achieved._replace(confidence=0.0, idle_cause=IdleCause.REPEATED_DELEGATIONS)
        too_many_defects = self._defects.observe(finished.critiques, progress.plan.attempted_share)
        if too_many_defects and not (is_spared and self._is_good_enough(finished)):
            return too_many_defects
        return self.stall.observe(achieved, in_format1=in_format1)

    def _is_good_enough(self, finished: Round) -> bool:
        """Whether the manager could complete with this round, for all that its critics found."""
        is_weak = self._scores_below(self._config.critique.min_score_to_complete)
        return not is_weak and not any(critique.critical for critique in finished.critiques)

    def after_refusal(self, cause: IdleCause) -> Ending | None:
        return self.stall.observe(
            TurnResult(0.0, cause.value, cause), in_format1=format1.applies(self._facts)
        )

    def after_unusable_turn(self, problem: str | None) -> Ending | None:
        self.unusable_turns += 1
        self.last_problem = problem
        if self.unusable_turns < _MOST_UNUSABLE_TURNS:
            return None
        message = f"The manager gave no usable answer in {_MOST_UNUSABLE_TURNS} turns. {problem}"
        return self._progress.cut_short(Reason.CIRCUIT_BREAKER_MANAGER_FAILURES, message)

    def warnings(self) -> list[str]:
        """What the manager is told of the rules that are about to stop it."""
        warnings = [
            f"{name} has run {self._uses_by_name[name]} times. Try something else, or complete."
            for name in self._overused_names
        ]
        if self.stall.warned:
            warnings.append(
                "The last turns made no progress. Change your approach or complete, or the run may be stopped."
            )
        if self.rejections.demands_repair:
            warnings.append(
                "Delegate a repair of what the gate rejected. Completing again without one ends the run."
            )
        return warnings + self._defects.warnings()

    def _scores_below(self, least: float) -> bool:
        mean = self._progress.critique_mean
        return mean is not None and mean < least


def has_converged(rounds: Sequence[TurnResult], turn: int, open_subtasks: int) -> bool:
    """Whether the last rounds gave about the same confidence, or the very same findings."""
    if turn < max(_FIRST_CONVERGING_TURN, open_subtasks + _SPARE_TURNS) or len(rounds) < 2:
        return False
    confidence = rounds[-1].confidence
    change = round(abs(confidence - rounds[-2].confidence), 9)
    if change < _CONVERGED_DELTA and confidence < _NEARLY_CERTAIN:
        return True
    findings = [each.findings for each in rounds[-_SAME_FINDINGS_IN_A_ROW:]]
    return len(findings) == _SAME_FINDINGS_IN_A_ROW and len(set(findings)) == 1


def round_signature(envelopes: Iterable[Envelope]) -> tuple[str, ...]:
    """A value that is equal for two rounds that ask for the same, whatever the delegates' names and order."""
    return tuple(sorted(map(_hash_of_request, envelopes)))


def _hash_of_request(envelope: Envelope) -> str:
    # All of the instructions count, since two that share a long preamble are still different work.
    text = " ".join(envelope["instructions"].lower().split())
    context = envelope.get("context") or envelope.get("input_context")
    if given := context or sorted(envelope.get("inherited_state_keys", ())):
        text += json.dumps(given, sort_keys=True)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class Stall:
    """Notices turns that make no progress.

    A turn with new work is never a stall. Any other is judged by two signs: a flat confidence, and findings that
    repeat. A whole window with no new work counts as one sign, however the confidence moves.

    A stall brings the next of the workflow's strategies while one is untried. After that it ends the loop, unless it
    is the first and has only one sign, which is a warning.
    """

    def __init__(self, config: Termination) -> None:
        self._config = config
        self._turns: list[TurnResult] = []
        switching = config.strategy_switching
        self._untried = list(switching.strategies) if switching.enabled else []
        # The last turn showed a sign of a stall.
        self.warned = False
        self.strategy: str | None = None

    @property
    def is_switching(self) -> bool:
        """Whether a stall is being met with strategies, which should get their chance."""
        return self.warned and self.strategy is not None

    @property
    def advice(self) -> list[str]:
        """The strategy that the manager should follow, for the briefing."""
        if not self.strategy:
            return []
        return [f"{self.strategy}. {_STRATEGIES.get(self.strategy, '')}".strip()]

    def observe(self, turn: TurnResult, *, in_format1: bool = False) -> Ending | None:
        config = self._config
        self._turns.append(turn)
        window = max(config.window, 2)  # One turn always equals itself.
        if turn.is_new and not in_format1:
            self.warned = False
            return None
        if not config.enabled or len(self._turns) < window:
            return None
        signs = [self._confidence_is_flat(window), self._findings_repeat(window)]
        was_warned = self.warned
        is_barren = not in_format1 and not any(each.is_new for each in self._turns[-window:])
        self.warned = any(signs) or is_barren
        # A loop that has shown that it gets on is not stopped for a single turn that brought nothing.
        is_first_lapse = self._turns[-2].is_new and sum(each.is_new for each in self._turns) >= window
        if not self.warned or (is_first_lapse and not in_format1):
            return None
        if self._untried:
            self.strategy = self._untried.pop(0)
            return None
        is_certain = all(signs) or was_warned or self.strategy is not None or config.action == "stop"
        if config.action == "warn" or not is_certain:
            return None
        return Ending("partial", _stall_reason(turn.idle_cause), f"The last {window} turns made no progress.")

    def _confidence_is_flat(self, window: int) -> bool:
        values = [turn.confidence for turn in self._turns[-window - 1 :]]
        change = round(abs(values[-1] - values[-window]), 9)
        if change < self._config.min_confidence_delta:
            return True
        if len(values) <= window:
            return False
        return pvariance(values) < _WAVERING_VARIANCE and fmean(values) < _MIDDLING_CONFIDENCE

    def _findings_repeat(self, window: int) -> bool:
        first = self._turns[-window].findings[:_COMPARED_CHARS]
        last = self._turns[-1].findings[:_COMPARED_CHARS]
        return first == last or SequenceMatcher(None, first, last).ratio() > _ALIKE_RATIO


class Rejections:
    """Stops a manager whose answers meet the same rejection, with no round of work between them."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        # The gate and the reason of the last rejection, and how often in a row it has come.
        self._last: tuple[str, str] | None = None
        self._count = 0
        # The manager has been told to delegate a repair, which is its last chance.
        self.demands_repair = False

    @property
    def unrepaired(self) -> str | None:
        """The gate that rejected the last answer, or "notes" if it only drew those, while no round has run since."""
        return self._last[0] if self._last else None

    def note_advice(self) -> None:
        """A round that acts on the gates' notes is a repair like any other."""
        self._last = ("notes", "")

    def note_round(self) -> None:
        self._last = None
        self._count = 0
        self.demands_repair = False

    def observe(self, gate_name: str, reason: str) -> Ending | None:
        if self._last != (gate_name, reason):
            self._last = (gate_name, reason)
            self._count = 0
        self._count += 1
        if not self._limit or self._count < self._limit:
            return None
        gate = gate_named(gate_name)
        if gate.is_repairable and not self.demands_repair:
            self._count = 0
            self.demands_repair = True
            return None
        why = Reason.QUALITY_GATE_FAILED if gate.is_quality_gate else Reason.MAX_REJECTED_COMPLETIONS
        return Ending("partial", why, f"The {gate_name} gate kept rejecting the answer: {reason}")


class DefectTally:
    """Counts, over many rounds, the critiques that name each category of defect."""

    def __init__(self, config: delegation.Critique) -> None:
        self._config = config
        self._counts: Counter[str] = Counter()
        self._attempted_share = 1.0

    def observe(self, critiques: Sequence[Critique], attempted_share: float) -> Ending | None:
        """Count a round's critiques. `attempted_share` is the share of the plan that has been worked on."""
        self._attempted_share = attempted_share
        for critique in critiques:
            if critique.score >= _GOOD_SCORE:
                # A good result clears the count of each category in which it has no critical defect.
                kept = {defect.category for defect in critique.critical}
                self._counts = Counter({name: count for name, count in self._counts.items() if name in kept})
        for critique in critiques:
            counted = critique.critical if critique.score >= _GOOD_SCORE else critique.serious
            self._counts.update({defect.category: 1 for defect in counted})
        recurring = self._categories_reaching(self._config.defect_category_hard_cap * len(critiques))
        if not recurring:
            return None
        message = f"The same defects keep coming back: {', '.join(recurring)}."
        return Ending("partial", Reason.DEFECT_CATEGORY_CAP, message)

    def warnings(self) -> list[str]:
        return [
            f"{name} defects have come up {self._counts[name]} times. Find their cause before you go on."
            for name in self._categories_reaching(self._config.defect_category_diagnose_threshold)
        ]

    def _categories_reaching(self, limit: int) -> list[str]:
        if not limit:
            return []
        return [name for name in self._counts if self._weighted_count(name) >= limit]

    def _weighted_count(self, category: str) -> float:
        count = self._counts[category]
        if category == "incomplete" and self._config.phase_aware_incomplete:
            # Early in a plan, everything is incomplete.
            return count * max(self._attempted_share, _LEAST_WEIGHT_OF_INCOMPLETE)
        return count
