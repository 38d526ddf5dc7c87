"""A manager's hypotheses about a failure, and when it may or must offer some."""

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.history import Iteration
from awp_celery.json_object import Json

FORM = (
    '{"decision": "diagnose", "failed_worker": "...", "hypotheses": '
    '[{"id": "h1", "cause": "...", "test": "...", "test_worker": "worker_id", "likelihood": 0.6}]}'
)
_IN_A_ROW = 2
_ROUNDS_AFTER_LOCK = 2


class Diagnosis:
    def __init__(self, config: DelegationLoop) -> None:
        self._config = config.diagnosis
        self._left = max(3, config.budget.max_loops // 4)
        self._in_a_row = 0
        self._rounds_owed = 0
        self._hypotheses: list[Json] = []
        self.demanded = False

    @property
    def refusal(self) -> str | None:
        if not self._config.enabled and not self.demanded:
            return "Diagnosis is off in this workflow."
        return self._limit

    @property
    def is_open(self) -> bool:
        return any(each["status"] == "untested" for each in self._hypotheses)

    @property
    def _limit(self) -> str | None:
        if not self._left:
            return "You have used all of this run's diagnoses."
        if self._rounds_owed:
            return f"Diagnosis is locked until you have delegated {self._rounds_owed} more round(s)."
        return None

    def demand(self) -> None:
        """Unless it would be refused, which would leave the manager no move."""
        self.demanded = self._limit is None

    def take(self, decision: Json) -> None:
        likeliest = sorted(decision["hypotheses"], key=lambda each: -each.get("likelihood", 0))
        self._hypotheses = [
            {**each, "status": "untested"} for each in likeliest[: self._config.max_hypotheses]
        ]
        self._left -= 1
        self._in_a_row += 1
        self.demanded = False
        if self._in_a_row >= _IN_A_ROW:
            self._rounds_owed = _ROUNDS_AFTER_LOCK

    def note_round(self, iteration: Iteration) -> None:
        self._in_a_row, self._rounds_owed = 0, max(0, self._rounds_owed - 1)
        for each in self._hypotheses:
            work = iteration.works.get(each.get("test_worker") or each["id"])
            if work and work.outcome.ok:  # a test that did not run shows nothing
                each["status"] = "confirmed" if work.confidence > 0.5 else "refuted"

    def table(self) -> list[str]:
        return [
            f"- {each['id']} [{each['status']}]: {each['cause'][:200]} "
            f"Test, by the worker {each.get('test_worker', each['id'])}: {each['test'][:200]}"
            for each in self._hypotheses
        ]

    def advice(self, last: Iteration | None) -> list[str]:
        if self.demanded:
            return [f"No work is run until you have diagnosed why it fell short. Answer with {FORM}"]
        if not self._config.enabled:
            return []
        if self._limit:
            return [self._limit]
        low = last and last.confidence < self._config.confidence_threshold and not self._in_a_row
        return (
            ["The last round's confidence was low. Consider a diagnosis before you delegate."] if low else []
        )
