"""What is still wrong with a run's work, in the words of its critics, gates and evaluation. No model is asked."""

import re
from collections.abc import Iterator
from typing import TypedDict, cast

from awp_celery.runlog.defects import Defect, read_defects
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.outlines import values_of
from awp_celery.runlog.standing import Standing, standing_critiques

_MOST_DEFECTS = 30
_MOST_REJECTIONS = 3
_MOST_METRICS = 20
_MOST_CHARS = 1000
# Two defects of one severity are the same if this much of their descriptions is.
_TELLING_CHARS = 120
# Format 1 did not record the workflow's own `thresholds.accept`, so its default stands in.
_USUAL_THRESHOLD = 0.85
# Before this event, the state is what the run was given.
_AFTER_CREATION = 2


class OpenDefect(TypedDict):
    # "critical" or "warning".
    severity: str
    category: str
    description: str
    location: str


class Rejection(TypedDict):
    gate: str
    reason: str


class ShortMetric(TypedDict):
    name: str
    score: float
    threshold: float
    # How far the score is below the threshold.
    gap: float
    detail: str


class Feedback(TypedDict):
    """Each list is bounded, and holds no private value."""

    # The critical ones come first, and among equals the newest.
    defects: list[OpenDefect]
    # The last few, oldest first.
    rejections: list[Rejection]
    # Of the last evaluation of the final result, with the widest gap first.
    metrics: list[ShortMetric]


def feedback_of(facts: Facts) -> Feedback:
    found = Feedback(
        defects=_open_defects(facts), rejections=_rejections(facts), metrics=_short_metrics(facts)
    )
    # Texts are cut only once they are masked, since a part of a private value would not be recognised.
    feedback = _masked(found, facts)
    for rejection in feedback["rejections"]:
        rejection["reason"] = rejection["reason"][:_MOST_CHARS]
    for metric in feedback["metrics"]:
        metric["detail"] = metric["detail"][:_MOST_CHARS]
    return feedback


def is_empty(feedback: Feedback) -> bool:
    """Whether there is nothing to mend."""
    return not any(feedback.values())


def _open_defects(facts: Facts) -> list[OpenDefect]:
    distinct: dict[tuple[str, str], Defect] = {}
    for defect in _unmended(standing_critiques(facts)):
        distinct.setdefault((defect.severity, defect.description[:_TELLING_CHARS]), defect)
    worst_first = sorted(distinct.values(), key=lambda defect: defect.severity != "critical")
    return [cast(OpenDefect, defect._asdict()) for defect in worst_first[:_MOST_DEFECTS]]


def _unmended(standing: list[Standing]) -> Iterator[Defect]:
    listed = values_of(each.critique["defects"] for each in standing)
    for each, defects in zip(standing, listed, strict=True):
        rewritten = {path.rpartition("/")[2] for path in each.rewritten}
        for defect in read_defects(defects):
            place = re.split(r"[\s/:,`'\"()]+", defect.location)
            if defect.severity != "info" and rewritten.isdisjoint(place):
                yield defect


def _rejections(facts: Facts) -> list[Rejection]:
    newest_first = reversed(facts.scores.rejections.values())
    distinct = list(dict.fromkeys((each["gate"], each.get("reason", "")) for each in newest_first))
    return [Rejection(gate=gate, reason=reason) for gate, reason in reversed(distinct[:_MOST_REJECTIONS])]


def _short_metrics(facts: Facts) -> list[ShortMetric]:
    final = facts.scores.final
    if final is None:
        return []
    threshold = final.get("threshold", _USUAL_THRESHOLD)
    short = []
    for metric in final["metrics"]:
        score = metric["score"]
        if score is None or not metric["weight"]:
            continue
        if (gap := round(threshold - score, 4)) > 0:
            name, detail = metric["name"], str(metric["detail"])
            short.append(ShortMetric(name=name, score=score, threshold=threshold, gap=gap, detail=detail))
    return sorted(short, key=lambda metric: -metric["gap"])[:_MOST_METRICS]


def _masked(feedback: Feedback, facts: Facts) -> Feedback:
    """The feedback without any value that a private field has had, in the state or in a step's result."""
    if not facts.private or is_empty(feedback):
        return feedback
    mask = Mask(facts.private)
    mask.values_in(facts.state())
    mask.values_in(facts.state(before_seq=_AFTER_CREATION))
    settled = [(step.spec.name, step.outcome.output) for step in facts.steps.values() if step.outcome]
    for (name, _), output in zip(settled, values_of(output for _, output in settled), strict=True):
        mask.values_in({name: output})
    return cast(Feedback, mask.call(feedback))
