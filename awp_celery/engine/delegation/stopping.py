"""The policies that refuse a manager's move or end its loop. Each `retry` starts with new ones."""

from collections import Counter
from collections.abc import Sequence

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.defects import DefectTally
from awp_celery.engine.delegation.history import Iteration
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.redundancy import signature
from awp_celery.engine.delegation.rejections import Rejections
from awp_celery.engine.delegation.stall import Record, Stall, has_converged
from awp_celery.runlog.events import Ending, Json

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
        return Ending("partial", "forced_convergence", "More rounds no longer change the results.")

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
            "partial" if self._progress.did_work else "failed", "circuit_breaker_manager_failures", message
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
