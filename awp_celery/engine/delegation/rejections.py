"""Stops a manager that keeps offering an answer the gates refuse."""

from awp_celery.runlog.events import Ending

_REPAIRABLE = {"deliverable_presence", "placeholder", "file", "deliverable", "structural_integrity"}
_QUALITY = {"syntax_compile", "schema", "cross_reference", "success_criteria", "smoke_test"}


class Rejections:
    """Counts identical rejections with no round of work between them."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._last: tuple[str, str] | None = None
        self._count = 0
        self.demands_repair = False

    def note_round(self) -> None:
        self._last, self._count, self.demands_repair = None, 0, False

    def observe(self, gate: str, reason: str) -> Ending | None:
        self._count = self._count + 1 if self._last == (gate, reason) else 1
        self._last = (gate, reason)
        if not self._limit or self._count < self._limit:
            return None
        if gate in _REPAIRABLE and not self.demands_repair:
            self._count, self.demands_repair = 0, True
            return None
        ending = "quality_gate_failed" if gate in _QUALITY else "max_rejected_completions"
        return Ending("partial", ending, f"The {gate} gate kept rejecting the answer: {reason}")
