"""A manager's hypotheses about a failure, and when it may or must offer some."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.history import Round
from awp_celery.runlog.loop_outputs import Hypothesis

# The decision as a manager is shown it.
FORM = (
    '{"decision": "diagnose", "failed_worker": "...", "hypotheses": '
    '[{"id": "h1", "cause": "...", "test": "...", "test_worker": "worker_id", "likelihood": 0.6}]}'
)
# A run may spend one turn in so many on a diagnosis, and always has the least number.
_TURNS_PER_DIAGNOSIS = 4
_LEAST_DIAGNOSES = 3
# After this many diagnoses with no round between them, the manager owes some rounds before the next.
_MOST_IN_A_ROW = 2
_ROUNDS_AFTER_LOCK = 2
# A test confirms its hypothesis if its confidence is above this.
_CONFIRMING_CONFIDENCE = 0.5
_SHOWN_CHARS = 200


@dataclass(slots=True)
class _Tracked:
    """A hypothesis, and what its test has shown."""

    hypothesis: Hypothesis
    status: Literal["untested", "confirmed", "refuted"] = "untested"

    @property
    def tester(self) -> str:
        return self.hypothesis.get("test_worker") or self.hypothesis["id"]

    def line(self) -> str:
        cause = self.hypothesis["cause"][:_SHOWN_CHARS]
        test = self.hypothesis["test"][:_SHOWN_CHARS]
        return f"- {self.hypothesis['id']} [{self.status}]: {cause} Test, by the worker {self.tester}: {test}"


class Diagnosis:
    """Keeps the latest hypotheses, and rations the decision `diagnose`."""

    def __init__(self, config: DelegationLoop) -> None:
        self._config = config.diagnosis
        self._diagnoses_left = max(_LEAST_DIAGNOSES, config.budget.max_loops // _TURNS_PER_DIAGNOSIS)
        self._in_a_row = 0
        self._rounds_owed = 0
        self._tracked: list[_Tracked] = []
        # No round is run until the manager has given a diagnosis.
        self.demanded = False

    @property
    def refusal(self) -> str | None:
        """Why a diagnosis would be refused now, or None if it would be taken."""
        if not self._config.enabled and not self.demanded:
            return "Diagnosis is off in this workflow."
        return self._limit_met

    @property
    def has_untested(self) -> bool:
        return any(tracked.status == "untested" for tracked in self._tracked)

    @property
    def _limit_met(self) -> str | None:
        if not self._diagnoses_left:
            return "You have used all of this run's diagnoses."
        if self._rounds_owed:
            return f"Diagnosis is locked until you have delegated {self._rounds_owed} more round(s)."
        return None

    def demand(self) -> None:
        """Require a diagnosis before the next round, unless it would be refused and leave the manager no move."""
        self.demanded = self._limit_met is None

    def take(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Keep the likeliest of these hypotheses, in place of the earlier ones."""
        likeliest = sorted(hypotheses, key=lambda hypothesis: -hypothesis.get("likelihood", 0))
        self._tracked = [_Tracked(hypothesis) for hypothesis in likeliest[: self._config.max_hypotheses]]
        self._diagnoses_left -= 1
        self._in_a_row += 1
        self.demanded = False
        if self._in_a_row >= _MOST_IN_A_ROW:
            self._rounds_owed = _ROUNDS_AFTER_LOCK

    def note_round(self, finished: Round) -> None:
        """Confirm or refute each hypothesis whose test was in the round."""
        self._in_a_row = 0
        self._rounds_owed = max(0, self._rounds_owed - 1)
        for tracked in self._tracked:
            test = finished.works.get(tracked.tester)
            if test and test.outcome.ok:  # A test that did not run shows nothing.
                tracked.status = "confirmed" if test.confidence > _CONFIRMING_CONFIDENCE else "refuted"

    def table(self) -> list[str]:
        """A line for each hypothesis, for the briefing."""
        return [tracked.line() for tracked in self._tracked]

    def advice(self, last_round: Round | None) -> list[str]:
        """What the briefing says about giving a diagnosis in this turn."""
        if self.demanded:
            return [f"No work is run until you have diagnosed why it fell short. Answer with {FORM}"]
        if not self._config.enabled:
            return []
        if self._limit_met:
            return [self._limit_met]
        was_weak = last_round is not None and last_round.confidence < self._config.confidence_threshold
        if was_weak and not self._in_a_row:
            return ["The last round's confidence was low. Consider a diagnosis before you delegate."]
        return []
