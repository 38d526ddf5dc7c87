"""What the critiques of many rounds add up to."""

from collections import Counter
from collections.abc import Sequence

from awp_celery.definition.models import delegation
from awp_celery.engine.delegation.critique import Critique
from awp_celery.runlog.events import Ending

_MOST_PITFALLS = 10


class DefectTally:
    def __init__(self, config: delegation.Critique) -> None:
        self._config = config
        self._counts: Counter[str] = Counter()
        self._attempted = 1.0

    def observe(self, critiques: Sequence[Critique], attempted: float) -> Ending | None:
        """`attempted` is the share of the plan that has been worked on."""
        self._attempted = attempted
        for critique in critiques:
            if critique.score >= 0.7:
                critical = {defect.category for defect in critique.critical}
                self._counts = Counter({name: n for name, n in self._counts.items() if name in critical})
        for critique in critiques:
            serious = critique.critical if critique.score >= 0.7 else critique.defects
            self._counts.update({defect.category: 1 for defect in serious if defect.severity != "info"})
        over = self._reaching(self._config.defect_category_hard_cap * len(critiques))
        if not over:
            return None
        return Ending(
            "partial", "defect_category_cap", f"The same defects keep coming back: {', '.join(over)}."
        )

    def warnings(self) -> list[str]:
        return [
            f"{name} defects have come up {self._counts[name]} times. Find their cause before you go on."
            for name in self._reaching(self._config.defect_category_diagnose_threshold)
        ]

    def _reaching(self, limit: int) -> list[str]:
        return [name for name in self._counts if limit and self._weight(name) >= limit]

    def _weight(self, category: str) -> float:
        # Early in a plan, everything is incomplete.
        scaled = category == "incomplete" and self._config.phase_aware_incomplete
        return self._counts[category] * (max(self._attempted, 0.2) if scaled else 1)


class Pitfalls:
    """What critics have found worth telling later workers."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self.known: list[str] = []

    def learn(self, critique: Critique) -> None:
        if self._enabled:
            self.known = list(dict.fromkeys([*self.known, *critique.patterns]))[-_MOST_PITFALLS:]
