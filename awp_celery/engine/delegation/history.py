"""The rounds that a loop has run, and what became of each delegation in them."""

from dataclasses import dataclass, field
from statistics import fmean

from awp_celery.engine.delegation.critique import Critique
from awp_celery.engine.delegation.memory.digests import SUMMARY_FIELDS
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome, without
from awp_celery.runlog.files import FileRef
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.values import as_text

_FINDING_CHARS = 150


@dataclass(slots=True)
class Work:
    """One delegation, and what became of it."""

    envelope: Envelope
    # The id and the order of the delegate's step.
    step: str
    order: list[int]
    outcome: Outcome
    # This is the delegate's own result, until a review replaces it with a repair's or adjusts its confidence.
    # Its private fields are masked.
    result: Json
    # The same with its private fields. It serves only to tell whether the work is new, and is shown to nobody.
    unmasked_result: Json = field(default_factory=dict)
    # What it and its kept repairs left of the files that they changed.
    files: dict[str, FileRef | None] = field(default_factory=dict)
    critique: Critique | None = None
    # What the review has to tell the manager.
    feedback: list[str] = field(default_factory=list)
    repairs: int = 0
    # Its last repair changed almost nothing.
    at_fixpoint: bool = False
    reviewed: bool = False
    # The step that `result` is from, if a review chose one. Its outcome has the private fields.
    chosen_step: str | None = None

    @property
    def name(self) -> str:
        return self.envelope["worker_id"]

    @property
    def confidence(self) -> float:
        return float(self.result["confidence"])

    @property
    def finding(self) -> str:
        """The start of the result's summary, or of the whole result if it has none."""
        content = without(self.result, "confidence")
        summaries = (content[name] for name in SUMMARY_FIELDS if content.get(name))
        return as_text(next(summaries, content))[:_FINDING_CHARS]


@dataclass(slots=True)
class Round:
    """The delegates that one turn of the manager started."""

    turn: int
    envelopes: list[Envelope]
    # By the delegate's name. This is empty until the round has been collected.
    works: dict[str, Work] = field(default_factory=dict)

    @property
    def finished(self) -> bool:
        """Whether a `retry` would find nothing to do here."""
        return all(work.outcome.whole and work.reviewed for work in self.works.values())

    @property
    def confidence(self) -> float:
        """The mean confidence of the results."""
        if not self.works:
            return 0.0
        return round(fmean(work.confidence for work in self.works.values()), 4)

    @property
    def key_findings(self) -> str:
        return "; ".join(work.finding for work in self.works.values())

    @property
    def critiques(self) -> list[Critique]:
        return [work.critique for work in self.works.values() if work.critique]

    @property
    def results(self) -> dict[str, Json]:
        return {name: work.result for name, work in self.works.items()}
