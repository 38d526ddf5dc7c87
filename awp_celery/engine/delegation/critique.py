"""A critic's verdict on one result, and what can be said of a result without a critic."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from awp_celery.engine.delegation.decisions import required_fields, texts
from awp_celery.json_object import Json

_MOST_LISTED = 12
_TEXT_CHARS = 400


class Defect(NamedTuple):
    category: str
    severity: str  # critical, warning or info
    description: str
    location: str = ""

    def __str__(self) -> str:
        where = f" at {self.location}" if self.location else ""
        return f"{self.severity} {self.category}{where}: {self.description}"


@dataclass(frozen=True, slots=True)
class Critique:
    score: float
    defects: list[Defect] = field(default_factory=list)
    prescriptions: list[str] = field(default_factory=list)
    patterns: list[str] = field(default_factory=list)
    summary: str = ""

    @property
    def critical(self) -> list[Defect]:
        return [defect for defect in self.defects if defect.severity == "critical"]


def read_critique(answer: Json) -> Critique:
    listed = answer.get("defects")
    defects = (
        [_defect(raw) for raw in listed if isinstance(raw, dict | str)] if isinstance(listed, list) else []
    )
    defects.sort(key=lambda defect: defect.severity != "critical")
    return Critique(
        answer["score"],
        defects[:_MOST_LISTED],
        _short(texts(answer.get("prescriptions"))),
        _short(texts(answer.get("reusable_patterns"))),
        str(answer.get("summary") or "")[:_TEXT_CHARS],
    )


def without_critic(envelope: Json, result: Json) -> Critique | None:
    """Plain checks can find fault, but cannot vouch for a result. One that passes them has no score."""
    found: list[tuple[float, Defect]] = []
    if result["confidence"] < 0.3:
        found.append((0.2, Defect("incomplete", "warning", "Its confidence is below 0.3.")))
    if result.get("error"):
        found.append((0.4, Defect("incomplete", "critical", "It reports an error.", "error")))
    for name in required_fields(envelope):
        if name not in result:
            found.append((0.2, Defect("missing_data", "critical", "A required field is missing.", name)))
    found += [
        (0.1, Defect("incomplete", "warning", "It is empty.", name)) for name in result if result[name] == ""
    ]
    if not found:
        return None
    score = round(max(0.0, 1 - sum(cost for cost, _ in found)), 4)
    defects = [defect for _, defect in found[:_MOST_LISTED]]
    return Critique(score, defects, summary="The critic gave no verdict, so only plain checks were made.")


def against_files(critique: Critique, paths: Iterable[str]) -> Critique:
    """Critics often report a file as missing although it is there."""
    names = {path.rpartition("/")[2] for path in paths}
    mistaken = [
        each for each in critique.critical if each.category == "missing_data" and _misses(each, names)
    ]
    defects = [each._replace(severity="info") if each in mistaken else each for each in critique.defects]
    return replace(critique, defects=defects, score=round(min(1.0, critique.score + 0.15 * len(mistaken)), 4))


def with_required_tools(
    critique: Critique | None, envelope: Json, called: Collection[str]
) -> Critique | None:
    missed = [
        Defect("unused_required_tool", "critical", "This tool had to be called, and was not.", name)
        for name in envelope.get("required_tool_invocations", ())
        if name not in called
    ]
    if not missed:
        return critique
    critique = critique or Critique(0.3)
    return replace(critique, defects=[*missed, *critique.defects], score=min(critique.score, 0.3))


def _misses(defect: Defect, names: Collection[str]) -> bool:
    """Whether it says that the file itself is absent, and not that something is missing from it."""
    words = f"{defect.description} {defect.location}".replace("/", " ").split()
    words = [word.strip("`'\".,:;()") for word in words]
    text = f" {' '.join(words).lower()} "
    absent = (
        "is missing",
        "file missing",
        "missing file",
        "not exist",
        "not found",
        "not created",
        "not written",
    )
    within = (" from ", " lacks ", " missing the ", " missing a ", " missing its ", " section ", " column ")
    return (
        any(word in names for word in words)
        and any(phrase in text for phrase in absent)
        and not any(phrase in text for phrase in within)
    )


def _defect(raw: Any) -> Defect:
    given = {"description": raw} if isinstance(raw, str) else raw
    severity = str(given.get("severity")).strip().lower()
    return Defect(
        str(given.get("category") or "other").strip().lower()[:40],
        severity if severity in ("critical", "info") else "warning",
        str(given.get("description") or "")[:_TEXT_CHARS],
        str(given.get("location") or "")[:100],
    )


def _short(listed: list[str]) -> list[str]:
    return [text[:_TEXT_CHARS] for text in listed[:_MOST_LISTED]]


_MOST_PITFALLS = 10


class Pitfalls:
    """What critics have found worth telling later workers."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self.known: list[str] = []

    def learn(self, critique: Critique) -> None:
        if self._enabled:
            self.known = list(dict.fromkeys([*self.known, *critique.patterns]))[-_MOST_PITFALLS:]
