"""What a loop knows so far."""

from collections.abc import Mapping
from statistics import fmean

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.critique import Pitfalls
from awp_celery.engine.delegation.diagnosis import Diagnosis
from awp_celery.engine.delegation.history import Round
from awp_celery.engine.delegation.novelty import Novelty
from awp_celery.engine.delegation.plan import Plan
from awp_celery.json_object import Json
from awp_celery.runlog.events import Ending, RunEnd
from awp_celery.runlog.files import StoredRef
from awp_celery.runlog.loop_outputs import ManagerDecision

_REASONING_CHARS = 200
# In an entry of the journal, this stands between the decision and what came of it.
_LED_TO = " => "


class Progress:
    """The turns, rounds, plan and diagnosis of one loop. Unlike the stop rules, it outlasts a `retry`."""

    def __init__(
        self, config: DelegationLoop, inputs: Mapping[str, StoredRef], *, in_format1: bool = False
    ) -> None:
        self.turns = 0
        self.history: list[Round] = []
        self.plan = Plan(config, in_format1=in_format1)
        self.diagnosis = Diagnosis(config)
        self.pitfalls = Pitfalls(config.critique.pattern_memory)
        self.novelty = Novelty(inputs)
        # By turn: the decision, and what came of it.
        self.journal: dict[int, str] = {}
        # The notes and the rejection are told to the manager once, in its next turn.
        self.notes: list[str] = []
        self.rejection: str | None = None
        # The manager's latest answer, whatever the gates made of it, and the report of its evaluation.
        self.answer: Json | None = None
        self.evaluation: Mapping[str, object] | None = None

    @property
    def last_round(self) -> Round | None:
        return self.history[-1] if self.history else None

    @property
    def did_work(self) -> bool:
        """Whether any delegate has given a result."""
        return any(work.outcome.ok for past in self.history for work in past.works.values())

    @property
    def critique_mean(self) -> float | None:
        """The mean score, after repairs, of the latest round that was criticised. It is None if none was."""
        for past in reversed(self.history):
            if critiques := past.critiques:
                return round(fmean(critique.score for critique in critiques), 4)
        return None

    def cut_short(self, reason: str | None, message: str) -> Ending:
        """The ending of a loop whose manager cannot go on. It has failed only if it has no work to show."""
        status: RunEnd = "partial" if self.did_work else "failed"
        return Ending(status, reason, message)

    def begin_turn(self, turn: int, decision: ManagerDecision) -> None:
        self.turns = turn
        self.rejection = None
        self.notes = []
        if decision["decision"] == "delegate":
            self.notes += decision.get("dropped", ())
        self.journal[turn] = decision["decision"]
        if reasoning := " ".join(decision.get("reasoning", "").split()):
            self.journal[turn] += f" ({reasoning[:_REASONING_CHARS]})"

    def conclude_turn(self, turn: int, outcome: str) -> None:
        """Note what came of a turn's decision. After a `retry`, this replaces what was noted before."""
        decided, _, _ = self.journal[turn].partition(_LED_TO)
        self.journal[turn] = f"{decided}{_LED_TO}{outcome}"

    def lose_turn(self, turn: int, problem: str | None) -> None:
        """Count a turn in which the manager gave no usable decision. The notes are kept for its next one."""
        self.turns = turn
        self.journal[turn] = "no usable answer"
        self.notes.append(f"Turn {turn} was lost. {problem}")
