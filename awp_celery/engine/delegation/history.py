"""The rounds a loop has run."""

from dataclasses import dataclass, field
from statistics import fmean

from awp_celery.engine.events import Json, Outcome


@dataclass(slots=True)
class Iteration:
    number: int
    envelopes: list[Json]
    outcomes: dict[str, Outcome] = field(default_factory=dict)

    @property
    def confidence(self) -> float:
        values = [outcome.as_state()["confidence"] for outcome in self.outcomes.values()]
        return round(fmean(values), 4) if values else 0.0

    def summary(self) -> Json:
        return {"iteration": self.number, "confidence": self.confidence}

    def results(self) -> list[Json]:
        return [
            {
                "iteration": self.number,
                "worker_id": name,
                "status": outcome.status,
                "result": outcome.as_state(),
            }
            for name, outcome in self.outcomes.items()
        ]
