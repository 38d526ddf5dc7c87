"""The rounds a loop has run."""

from dataclasses import dataclass, field
from statistics import fmean

from awp_celery.engine.delegation.critique import Critique
from awp_celery.engine.delegation.memory.digests import SUMMARY_FIELDS
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome, without
from awp_celery.runlog.values import as_text

_FINDING_CHARS = 150


@dataclass(slots=True)
class Work:
    """One delegation, and what became of it."""

    envelope: Json
    step: str
    order: list[int]
    outcome: Outcome
    # The worker's own, until a review replaces it with a repair's or adjusts its confidence.
    result: Json
    critique: Critique | None = None
    feedback: list[str] = field(default_factory=list)
    repairs: int = 0
    at_fixpoint: bool = False
    reviewed: bool = False
    # The step that `result` is from, if a review chose one. Its outcome has the private fields.
    chosen_step: str | None = None

    @property
    def name(self) -> str:
        return str(self.envelope["worker_id"])

    @property
    def confidence(self) -> float:
        return float(self.result["confidence"])

    @property
    def finding(self) -> str:
        whole = without(self.result, "confidence")
        return as_text(next((whole[key] for key in SUMMARY_FIELDS if whole.get(key)), whole))[:_FINDING_CHARS]

    def entry(self) -> Json:
        entry: Json = {"worker_id": self.name, "status": self.outcome.status, "result": self.result}
        if self.critique:
            entry |= {"critique_score": self.critique.score, "repairs": self.repairs}
        return entry


@dataclass(slots=True)
class Iteration:
    number: int
    envelopes: list[Json]
    works: dict[str, Work] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        """Whether a `retry` would find nothing to do here."""
        return all(work.outcome.whole and work.reviewed for work in self.works.values())

    @property
    def confidence(self) -> float:
        return round(fmean(work.confidence for work in self.works.values()), 4) if self.works else 0.0

    @property
    def key_findings(self) -> str:
        return "; ".join(work.finding for work in self.works.values())

    @property
    def critiques(self) -> list[Critique]:
        return [work.critique for work in self.works.values() if work.critique]

    @property
    def results(self) -> dict[str, Json]:
        return {name: work.result for name, work in self.works.items()}

    def summary(self) -> Json:
        return {"iteration": self.number, "confidence": self.confidence}

    def entries(self) -> list[Json]:
        return [{"iteration": self.number, **work.entry()} for work in self.works.values()]
