"""What a loop knows so far. It outlasts a `retry`."""

from statistics import fmean

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.critique import Pitfalls
from awp_celery.engine.delegation.diagnosis import Diagnosis
from awp_celery.engine.delegation.history import Iteration
from awp_celery.engine.delegation.plan import Plan
from awp_celery.json_object import Json


class Progress:
    def __init__(self, config: DelegationLoop) -> None:
        self.turns = 0
        self.history: list[Iteration] = []
        self.plan = Plan(config)
        self.diagnosis = Diagnosis(config)
        self.pitfalls = Pitfalls(config.critique.pattern_memory)
        # By turn: the decision, and what came of it.
        self.journal: dict[int, str] = {}
        # Told to the manager once, in its next turn.
        self.notes: list[str] = []
        self.rejection: str | None = None
        # The manager's latest answer, whatever the gates made of it.
        self.answer: Json | None = None
        self.evaluation: Json | None = None

    @property
    def last(self) -> Iteration | None:
        return self.history[-1] if self.history else None

    @property
    def did_work(self) -> bool:
        return any(work.outcome.ok for iteration in self.history for work in iteration.works.values())

    @property
    def critique_mean(self) -> float | None:
        """Of the latest round that was criticised, after its repairs."""
        critiques = next((each.critiques for each in reversed(self.history) if each.critiques), None)
        return round(fmean(each.score for each in critiques), 4) if critiques else None

    def begin_turn(self, turn: int, decision: Json) -> None:
        self.turns, self.notes, self.rejection = turn, list(decision.get("dropped", ())), None
        reasoning = " ".join(decision.get("reasoning", "").split())[:200]
        self.journal[turn] = decision["decision"] + (f" ({reasoning})" if reasoning else "")

    def conclude_turn(self, turn: int, outcome: str) -> None:
        self.journal[turn] = f"{self.journal[turn].partition(' => ')[0]} => {outcome}"
