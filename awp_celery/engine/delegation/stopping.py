"""The policies that refuse a manager's move or end its loop. Each `retry` starts with new ones."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher
from statistics import fmean, pvariance
from typing import NamedTuple

from awp_celery.definition.models import delegation
from awp_celery.definition.models.delegation import DelegationLoop, Termination
from awp_celery.engine.delegation.critique import Critique
from awp_celery.engine.delegation.history import Iteration
from awp_celery.engine.delegation.progress import Progress
from awp_celery.json_object import Json
from awp_celery.runlog.events import Ending
from awp_celery.runlog.reasons import Reason

_COMPARED_CHARS = 2000
_STRATEGIES = {
    "decompose_finer": "Split the work into smaller parts, each with one clear result.",
    "simplify": "Drop what is optional, and solve the simplest version of the task first.",
    "reframe": "State the problem another way, and take an approach you have not tried.",
    "escalate": "Give one worker the hardest part, with all that is known and every tool it needs.",
}


class Record(NamedTuple):
    confidence: float
    findings: str
    # Why the turn counts for nothing: plan_loop, diagnose_loop or repeated_delegations.
    cause: str | None = None


def confidence_is_flat(records: Sequence[Record], window: int, delta: float) -> bool:
    values = [record.confidence for record in records[-window - 1 :]]
    if round(abs(values[-1] - values[-window]), 9) < delta:
        return True
    return len(values) > window and pvariance(values) < 0.01 and fmean(values) < 0.7


def findings_repeat(records: Sequence[Record], window: int) -> bool:
    first, last = (records[index].findings[:_COMPARED_CHARS] for index in (-window, -1))
    return first == last or SequenceMatcher(None, first, last).ratio() > 0.85


def has_converged(rounds: Sequence[Record], turn: int, pending_subtasks: int) -> bool:
    if turn < max(5, pending_subtasks + 3) or len(rounds) < 2:
        return False
    before, last = rounds[-2].confidence, rounds[-1].confidence
    if round(abs(last - before), 9) < 0.05 and last < 0.95:
        return True
    return len(rounds) >= 3 and len({each.findings for each in rounds[-3:]}) == 1


class Stall:
    def __init__(self, config: Termination) -> None:
        self._config = config
        self._records: list[Record] = []
        switching = config.strategy_switching
        self._untried = list(switching.strategies) if switching.enabled else []
        self.warned = False
        self.strategy: str | None = None

    @property
    def is_switching(self) -> bool:
        """Whether a stall is being met with strategies, which should get their chance."""
        return self.warned and self.strategy is not None

    @property
    def advice(self) -> list[str]:
        return [f"{self.strategy}. {_STRATEGIES.get(self.strategy, '')}".strip()] if self.strategy else []

    def observe(self, record: Record) -> Ending | None:
        config, records = self._config, self._records
        records.append(record)
        window = max(config.window, 2)  # one record always equals itself
        if not config.enabled or len(records) < window:
            return None
        signals = confidence_is_flat(records, window, config.min_confidence_delta) + findings_repeat(
            records, window
        )
        again, self.warned = self.warned, signals > 0
        if not signals:
            return None
        if self._untried:
            self.strategy = self._untried.pop(0)
            return None
        certain = signals == 2 or again or self.strategy is not None or config.action == "stop"
        if config.action == "warn" or not certain:
            return None
        reason = "_".join(filter(None, (Reason.STALL_DETECTED, record.cause)))
        return Ending("partial", reason, f"The last {window} turns made no progress.")


def signature(envelopes: Iterable[Json]) -> tuple[str, ...]:
    """Neither the workers' names nor their order count."""
    return tuple(sorted(map(_hash, envelopes)))


def _hash(envelope: Json) -> str:
    # All of the instructions: two that share a long preamble are still different work.
    text = " ".join(envelope["instructions"].lower().split())
    context = envelope.get("context") or envelope.get("input_context")
    if given := context or sorted(envelope.get("inherited_state_keys", ())):
        text += json.dumps(given, sort_keys=True)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


_REPAIRABLE = {"deliverable_presence", "placeholder", "file", "deliverable", "structural_integrity"}
_QUALITY = {"syntax_compile", "schema", "cross_reference", "success_criteria", "smoke_test"}


class Rejections:
    """Counts identical rejections with no round of work between them."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._last: tuple[str, str] | None = None
        self._count = 0
        self.demands_repair = False

    def note_round(self) -> None:
        self._last, self._count, self.demands_repair = None, 0, False

    def observe(self, gate: str, reason: str) -> Ending | None:
        self._count = self._count + 1 if self._last == (gate, reason) else 1
        self._last = (gate, reason)
        if not self._limit or self._count < self._limit:
            return None
        if gate in _REPAIRABLE and not self.demands_repair:
            self._count, self.demands_repair = 0, True
            return None
        ending = Reason.QUALITY_GATE_FAILED if gate in _QUALITY else Reason.MAX_REJECTED_COMPLETIONS
        return Ending("partial", ending, f"The {gate} gate kept rejecting the answer: {reason}")


class DefectTally:
    def __init__(self, config: delegation.Critique) -> None:
        self._config = config
        self._counts: Counter[str] = Counter()
        self._attempted = 1.0

    def observe(self, critiques: Sequence[Critique], attempted: float) -> Ending | None:
        """`attempted` is the share of the plan that has been worked on."""
        self._attempted = attempted
        for critique in critiques:
            if critique.score >= 0.7:
                critical = {defect.category for defect in critique.critical}
                self._counts = Counter({name: n for name, n in self._counts.items() if name in critical})
        for critique in critiques:
            serious = critique.critical if critique.score >= 0.7 else critique.defects
            self._counts.update({defect.category: 1 for defect in serious if defect.severity != "info"})
        over = self._reaching(self._config.defect_category_hard_cap * len(critiques))
        if not over:
            return None
        return Ending(
            "partial", Reason.DEFECT_CATEGORY_CAP, f"The same defects keep coming back: {', '.join(over)}."
        )

    def warnings(self) -> list[str]:
        return [
            f"{name} defects have come up {self._counts[name]} times. Find their cause before you go on."
            for name in self._reaching(self._config.defect_category_diagnose_threshold)
        ]

    def _reaching(self, limit: int) -> list[str]:
        return [name for name in self._counts if limit and self._weight(name) >= limit]

    def _weight(self, category: str) -> float:
        # Early in a plan, everything is incomplete.
        scaled = category == "incomplete" and self._config.phase_aware_incomplete
        return self._counts[category] * (max(self._attempted, 0.2) if scaled else 1)


_UNUSABLE_TURNS = 5
_USES_OF_A_NAME = 3


class Guards:
    def __init__(self, config: DelegationLoop, progress: Progress) -> None:
        self._config = config
        self._progress = progress
        self._rounds: list[Record] = []
        self._signatures: set[tuple[str, ...]] = set()
        self._uses: Counter[str] = Counter()
        self._repeated: list[str] = []
        self._blocks = 0
        self._defects = DefectTally(config.critique)
        self.stall = Stall(config.termination)
        self.rejections = Rejections(config.budget.max_rejected_completions)
        self.unusable_turns = 0

    def converged(self, turn: int) -> Ending | None:
        termination = self._config.termination
        if not termination.enabled or termination.action == "warn" or self.stall.is_switching:
            return None
        if not has_converged(self._rounds, turn, self._progress.plan.pending):
            return None
        return Ending("partial", Reason.FORCED_CONVERGENCE, "More rounds no longer change the results.")

    def is_redundant(self, envelopes: Sequence[Json]) -> bool:
        weak = self._scores_below(self._config.critique.min_score_to_complete)
        return weak and signature(envelopes) in self._signatures

    def held_back(self, envelopes: Sequence[Json]) -> list[Json]:
        """Those that start a new subtask while the work so far is too weak to build on."""
        critique = self._config.critique
        if self._blocks >= critique.max_delegation_blocks or not self._scores_below(
            critique.min_score_to_delegate
        ):
            return []
        begun = {each.get("subtask_id") for earlier in self._progress.history for each in earlier.envelopes}
        new = [each for each in envelopes if "subtask_id" in each and each["subtask_id"] not in begun]
        self._blocks += bool(new)
        return new

    def after_round(self, iteration: Iteration) -> Ending | None:
        self.rejections.note_round()
        self._signatures.add(signature(iteration.envelopes))
        self._uses.update(iteration.works.keys())
        self._repeated = [name for name in iteration.works if self._uses[name] >= _USES_OF_A_NAME]
        record = Record(iteration.confidence, iteration.key_findings)
        self._rounds.append(record)
        if self._repeated:
            record = Record(0.0, record.findings, "repeated_delegations")
        capped = self._defects.observe(iteration.critiques, self._progress.plan.attempted_share)
        return capped or self.stall.observe(record)

    def after_refusal(self, cause: str) -> Ending | None:
        return self.stall.observe(Record(0.0, cause, cause))

    def after_unusable_turn(self, problem: str | None) -> Ending | None:
        self.unusable_turns += 1
        if self.unusable_turns < _UNUSABLE_TURNS:
            return None
        message = f"The manager gave no usable answer in {_UNUSABLE_TURNS} turns. {problem}"
        return Ending(
            "partial" if self._progress.did_work else "failed",
            Reason.CIRCUIT_BREAKER_MANAGER_FAILURES,
            message,
        )

    def warnings(self) -> list[str]:
        found = [
            f"{name} has run {self._uses[name]} times. Try something else, or complete."
            for name in self._repeated
        ]
        if self.stall.warned:
            found.append(
                "The last turns made no progress. Change your approach or complete, or the run may be stopped."
            )
        if self.rejections.demands_repair:
            found.append(
                "Delegate a repair of what the gate rejected. Completing again without one ends the run."
            )
        return found + self._defects.warnings()

    def _scores_below(self, least: float) -> bool:
        mean = self._progress.critique_mean
        return mean is not None and mean < least
