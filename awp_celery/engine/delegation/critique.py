"""The critique of one delegate's result: how a critic's answer is read and corrected, and what stands in for one."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

from awp_celery.engine.delegation.decisions import required_fields, texts_in
from awp_celery.json_object import Json
from awp_celery.runlog.defects import MOST_LISTED, TEXT_CHARS, Defect, read_defects
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.loop_outputs import CriticAnswer

_MOST_PITFALLS = 10

_LOW_CONFIDENCE = 0.3
# What each fault costs the score, when there is no critic to give one.
_COST_OF_LOW_CONFIDENCE = 0.2
_COST_OF_ERROR = 0.4
_COST_OF_MISSING_FIELD = 0.2
_COST_OF_EMPTY_FIELD = 0.1

_REFUND_FOR_MISTAKE = 0.15
_MOST_SCORE_WITHOUT_TOOL = 0.3

# A defect says that a file is absent if it has one of the first phrases, and none of the second.
_ABSENT = (
    "is missing",
    "file missing",
    "missing file",
    "not exist",
    "not found",
    "not created",
    "not written",
)
_WITHIN = (" from ", " lacks ", " missing the ", " missing a ", " missing its ", " section ", " column ")


@dataclass(frozen=True, slots=True)
class Critique:
    # From 0 for a useless result to 1 for a flawless one.
    score: float
    defects: list[Defect] = field(default_factory=list)
    # How to mend the defects.
    prescriptions: list[str] = field(default_factory=list)
    # Lessons for later delegates.
    patterns: list[str] = field(default_factory=list)
    summary: str = ""

    @property
    def critical(self) -> list[Defect]:
        """The defects that call for a repair."""
        return [defect for defect in self.defects if defect.severity == "critical"]

    @property
    def serious(self) -> list[Defect]:
        """The critical defects and the warnings."""
        return [defect for defect in self.defects if defect.severity != "info"]


class Pitfalls:
    """What critics have found worth telling later delegates."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self.known: list[str] = []

    def learn(self, critique: Critique) -> None:
        if self._enabled:
            distinct = list(dict.fromkeys([*self.known, *critique.patterns]))
            self.known = distinct[-_MOST_PITFALLS:]


def read_critique(answer: CriticAnswer) -> Critique:
    """A critic's answer in bounded form, with the critical defects first. What cannot be read is left out."""
    return Critique(
        answer["score"],
        read_defects(answer.get("defects")),
        _short_texts(answer.get("prescriptions")),
        _short_texts(answer.get("reusable_patterns")),
        str(answer.get("summary") or "")[:TEXT_CHARS],
    )


def _short_texts(listed: object) -> list[str]:
    return [text[:TEXT_CHARS] for text in texts_in(listed)[:MOST_LISTED]]


def without_critic(envelope: Envelope, result: Json) -> Critique | None:
    """A critique made by plain checks, for when the critic gave none.

    Such checks can find fault, but cannot vouch for a result. So one that passes them gets no critique.
    """
    faults: list[tuple[float, Defect]] = []
    if result["confidence"] < _LOW_CONFIDENCE:
        defect = Defect("incomplete", "warning", f"Its confidence is below {_LOW_CONFIDENCE}.")
        faults.append((_COST_OF_LOW_CONFIDENCE, defect))
    if result.get("error"):
        faults.append((_COST_OF_ERROR, Defect("incomplete", "critical", "It reports an error.", "error")))
    for name in required_fields(envelope):
        if name not in result:
            defect = Defect("missing_data", "critical", "A required field is missing.", name)
            faults.append((_COST_OF_MISSING_FIELD, defect))
    for name, value in result.items():
        if value == "":
            faults.append((_COST_OF_EMPTY_FIELD, Defect("incomplete", "warning", "It is empty.", name)))
    if not faults:
        return None
    total_cost = sum(cost for cost, _ in faults)
    score = round(max(0.0, 1 - total_cost), 4)
    defects = [defect for _, defect in faults[:MOST_LISTED]]
    return Critique(score, defects, summary="The critic gave no verdict, so only plain checks were made.")


def against_files(critique: Critique, paths: Iterable[str]) -> Critique:
    """The critique, less its claims that one of these files is missing. Critics often make that mistake."""
    file_names = {path.rpartition("/")[2] for path in paths}
    mistakes = 0
    defects = []
    for defect in critique.defects:
        claims_a_gap = defect.severity == "critical" and defect.category == "missing_data"
        if claims_a_gap and _calls_absent(defect, file_names):
            mistakes += 1
            defects.append(defect._replace(severity="info"))
        else:
            defects.append(defect)
    score = min(1.0, critique.score + _REFUND_FOR_MISTAKE * mistakes)
    return replace(critique, defects=defects, score=round(score, 4))


def _calls_absent(defect: Defect, file_names: Collection[str]) -> bool:
    """Whether the defect says that one of the files is itself absent, and not that something is missing from it."""
    words = f"{defect.description} {defect.location}".replace("/", " ").split()
    words = [word.strip("`'\".,:;()") for word in words]
    text = f" {' '.join(words).lower()} "
    return (
        any(word in file_names for word in words)
        and any(phrase in text for phrase in _ABSENT)
        and not any(phrase in text for phrase in _WITHIN)
    )


def with_required_tools(
    critique: Critique | None, envelope: Envelope, called: Collection[str]
) -> Critique | None:
    """The critique, with a critical defect and a low score if a tool that the manager required was not called."""
    missed = [
        Defect("unused_required_tool", "critical", "This tool had to be called, and was not.", name)
        for name in envelope.get("required_tool_invocations", ())
        if name not in called
    ]
    if not missed:
        return critique
    critique = critique or Critique(_MOST_SCORE_WITHOUT_TOOL)
    score = min(critique.score, _MOST_SCORE_WITHOUT_TOOL)
    return replace(critique, defects=[*missed, *critique.defects], score=score)
