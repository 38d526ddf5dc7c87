"""What a critic has found wrong with a result, and how that is read from its answer."""

from typing import Literal, NamedTuple

from awp_celery.json_object import Json

# How much of a critic's answer is kept.
MOST_LISTED = 12
TEXT_CHARS = 400
_CATEGORY_CHARS = 40
_LOCATION_CHARS = 100

Severity = Literal["critical", "warning", "info"]
_SEVERITIES: dict[str, Severity] = {"critical": "critical", "info": "info"}


class Defect(NamedTuple):
    category: str
    severity: Severity
    description: str
    location: str = ""

    def __str__(self) -> str:
        where = f" at {self.location}" if self.location else ""
        return f"{self.severity} {self.category}{where}: {self.description}"


def read_defects(listed: object) -> list[Defect]:
    """A list of defects in bounded form, with the critical ones first. What cannot be read is left out."""
    if not isinstance(listed, list):
        return []
    defects = [_read_defect(raw) for raw in listed if isinstance(raw, dict | str)]
    defects.sort(key=lambda defect: defect.severity != "critical")
    return defects[:MOST_LISTED]


def _read_defect(raw: str | Json) -> Defect:
    given = {"description": raw} if isinstance(raw, str) else raw
    severity = str(given.get("severity")).strip().lower()
    return Defect(
        str(given.get("category") or "other").strip().lower()[:_CATEGORY_CHARS],
        _SEVERITIES.get(severity, "warning"),
        str(given.get("description") or "")[:TEXT_CHARS],
        str(given.get("location") or "")[:_LOCATION_CHARS],
    )
