"""Notices a loop that gets no further."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from statistics import fmean, pvariance
from typing import NamedTuple

from awp_celery.definition.models.delegation import Termination
from awp_celery.runlog.events import Ending

_COMPARED_CHARS = 2000
_STRATEGIES = {
    "decompose_finer": "Split the work into smaller parts, each with one clear result.",
    "simplify": "Drop what is optional, and solve the simplest version of the task first.",
    "reframe": "State the problem another way, and take an approach you have not tried.",
    "escalate": "Give one worker the hardest part, with all that is known and every tool it needs.",
}


class Record(NamedTuple):
    confidence: float
    findings: str
    # Why the turn counts for nothing: plan_loop, diagnose_loop or repeated_delegations.
    cause: str | None = None


def confidence_is_flat(records: Sequence[Record], window: int, delta: float) -> bool:
    values = [record.confidence for record in records[-window - 1 :]]
    if round(abs(values[-1] - values[-window]), 9) < delta:
        return True
    return len(values) > window and pvariance(values) < 0.01 and fmean(values) < 0.7


def findings_repeat(records: Sequence[Record], window: int) -> bool:
    first, last = (records[index].findings[:_COMPARED_CHARS] for index in (-window, -1))
    return first == last or SequenceMatcher(None, first, last).ratio() > 0.85


def has_converged(rounds: Sequence[Record], turn: int, pending_subtasks: int) -> bool:
    if turn < max(5, pending_subtasks + 3) or len(rounds) < 2:
        return False
    before, last = rounds[-2].confidence, rounds[-1].confidence
    if round(abs(last - before), 9) < 0.05 and last < 0.95:
        return True
    return len(rounds) >= 3 and len({each.findings for each in rounds[-3:]}) == 1


class Stall:
    def __init__(self, config: Termination) -> None:
        self._config = config
        self._records: list[Record] = []
        switching = config.strategy_switching
        self._untried = list(switching.strategies) if switching.enabled else []
        self.warned = False
        self.strategy: str | None = None

    @property
    def is_switching(self) -> bool:
        """Whether a stall is being met with strategies, which should get their chance."""
        return self.warned and self.strategy is not None

    @property
    def advice(self) -> list[str]:
        return [f"{self.strategy}. {_STRATEGIES.get(self.strategy, '')}".strip()] if self.strategy else []

    def observe(self, record: Record) -> Ending | None:
        config, records = self._config, self._records
        records.append(record)
        window = max(config.window, 2)  # one record always equals itself
        if not config.enabled or len(records) < window:
            return None
        signals = confidence_is_flat(records, window, config.min_confidence_delta) + findings_repeat(
            records, window
        )
        again, self.warned = self.warned, signals > 0
        if not signals:
            return None
        if self._untried:
            self.strategy = self._untried.pop(0)
            return None
        certain = signals == 2 or again or self.strategy is not None or config.action == "stop"
        if config.action == "warn" or not certain:
            return None
        reason = "_".join(filter(None, ("stall_detected", record.cause)))
        return Ending("partial", reason, f"The last {window} turns made no progress.")
