"""A manager's plan, and how far each subtask has got."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.history import Iteration, Work
from awp_celery.json_object import Json

_KEYWORDS = re.compile(
    r"\b(comprehensive|multi-step|end-to-end|pipeline|in-depth|research|investigate|integrate|iterate|architecture)\b"
)
_LIST_ITEM = re.compile(r"^[ \t]*(?:[-*•]|\d+[.)])\s|\(\d+\)", re.MULTILINE)


def score(subtask: Json) -> int:
    text = subtask["description"].lower()
    words, keywords, items = (
        len(text.split()),
        len(set(_KEYWORDS.findall(text))),
        len(_LIST_ITEM.findall(text)),
    )
    points = [words >= 40, words >= 80, keywords >= 1, keywords >= 3, items >= 2, items >= 3]
    return sum([*points, subtask.get("priority") == "high" and words >= 25, not subtask.get("dependencies")])


def large_subtasks(subtasks: Sequence[Json]) -> list[str]:
    """Their ids, largest first. A subtask that names its own strategy keeps it."""
    scores = {each["id"]: score(each) for each in subtasks if "delegation_strategy" not in each}
    broad = sum(points >= 2 for points in scores.values()) >= 3
    large = [name for name, points in scores.items() if points + 2 * broad >= 3]
    return sorted(large, key=lambda name: -scores[name])[: len(subtasks) // 2 + 1]


_ROUNDS_PER_SUBTASK = 5
_COMMON_WORDS = {"worker", "subtask", "task", "agent", "the", "and"}


@dataclass(slots=True)
class Subtask:
    given: Json
    # pending, completed, failed, or set_aside once it has had all its rounds.
    status: str = "pending"
    reason: str | None = None
    rounds: set[int] = field(default_factory=set)

    @property
    def is_open(self) -> bool:
        return self.status in ("pending", "failed")

    @property
    def strategy(self) -> str:
        return str(self.given.get("delegation_strategy", "worker"))


class Plan:
    def __init__(self, config: DelegationLoop) -> None:
        self._config = config.planning
        self._has_submanagers = config.budget.max_depth > 0
        self._plans_in_a_row = 0
        self.subtasks: dict[str, Subtask] = {}

    @property
    def declared(self) -> list[Json]:
        return [subtask.given for subtask in self.subtasks.values()]

    @property
    def pending(self) -> int:
        return sum(subtask.is_open for subtask in self.subtasks.values())

    @property
    def attempted_share(self) -> float:
        attempted = sum(bool(subtask.rounds) for subtask in self.subtasks.values())
        return attempted / len(self.subtasks) if self.subtasks else 1.0

    @property
    def is_locked(self) -> bool:
        return self._plans_in_a_row >= (1 if self._config.plan_commit_mode == "strict" else 2)

    def take(self, subtasks: Sequence[Json]) -> list[str]:
        """Gives notes for the manager."""
        self._plans_in_a_row += 1
        if self.subtasks:
            self._change_strategies(subtasks)
            return [
                "The first plan stands. A later one changes only the delegation_strategy of open subtasks."
            ]
        most = self._config.max_subtasks
        self.subtasks = {each["id"]: Subtask(dict(each)) for each in subtasks[:most]}
        for name in large_subtasks(self.declared) if self._has_submanagers else ():
            self.subtasks[name].given["delegation_strategy"] = "submanager"
        return [f"The plan keeps its first {most} subtasks (max_subtasks)."] if len(subtasks) > most else []

    def linked(self, envelope: Json) -> Json:
        """The envelope with its subtask's id and strategy. What it says itself wins."""
        subtask = self._subtask_of(envelope)
        if subtask is None:
            return envelope
        from_plan = {}
        if subtask.strategy == "submanager":
            from_plan = {name: subtask.given[name] for name in subtask.given.keys() & {"submanager_agent"}}
            from_plan["as_submanager"] = True
        return {**from_plan, **envelope, "subtask_id": subtask.given["id"]}

    def note_round(self, iteration: Iteration) -> list[str]:
        """Gives notes for the manager."""
        self._plans_in_a_row = 0
        notes = []
        for name, subtask in self.subtasks.items():
            works = [work for work in iteration.works.values() if work.envelope.get("subtask_id") == name]
            if works:
                subtask.rounds.add(iteration.number)
                subtask.reason = _failure(works)
                subtask.status = "failed" if subtask.reason else "completed"
                if subtask.is_open and len(subtask.rounds) >= _ROUNDS_PER_SUBTASK:
                    notes.append(self._advance(name, subtask))
        return notes

    def table(self) -> list[str]:
        return [
            f"- {name} [{', '.join(filter(None, (each.status, each.reason, each.strategy)))}]: "
            f"{each.given['description'][:200]}"
            + (f" (after {', '.join(after)})" if (after := each.given.get("dependencies")) else "")
            for name, each in self.subtasks.items()
        ]

    def _advance(self, name: str, subtask: Subtask) -> str:
        if self._has_submanagers and subtask.strategy != "submanager":
            subtask.given["delegation_strategy"] = "submanager"
            return (
                f"{name} is still open after {len(subtask.rounds)} rounds, so it goes to a submanager next."
            )
        subtask.status = "set_aside"
        return (
            f"{name} is still open after {len(subtask.rounds)} rounds, and is set aside. Go on with the rest."
        )

    def _change_strategies(self, subtasks: Iterable[Json]) -> None:
        for each in subtasks:
            if (known := self.subtasks.get(each["id"])) and known.is_open:
                known.given |= {
                    name: each[name] for name in ("delegation_strategy", "submanager_agent") if name in each
                }

    def _subtask_of(self, envelope: Json) -> Subtask | None:
        for key in ("subtask_id", "worker_id"):
            if envelope.get(key) in self.subtasks:
                return self.subtasks[envelope[key]]
        words = _words(envelope["worker_id"])
        shared = {name: len(words & _words(name)) for name in self.subtasks}
        best = [name for name, count in shared.items() if count and count == max(shared.values())]
        return self.subtasks[best[0]] if len(best) == 1 else None


def _failure(works: Sequence[Work]) -> str | None:
    if any(work.at_fixpoint for work in works):
        return "repair_fixpoint_detected"
    if failed := next((work for work in works if not work.outcome.ok), None):
        return failed.outcome.reason or failed.outcome.status
    return "low_confidence" if any(work.confidence <= 0.3 for work in works) else None


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower())) - _COMMON_WORDS
