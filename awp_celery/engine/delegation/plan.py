"""A manager's plan, and how far each of its subtasks has got.

The first plan stands for the whole run. Its largest subtasks are marked for submanagers. Each later delegation is
linked to a subtask, and each round updates the subtasks that it worked on.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.engine.delegation.history import Round, Work
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.loop_outputs import Subtask
from awp_celery.words import fold, keywords, length_in_words, weight

_ROUNDS_PER_SUBTASK = 5
# A subtask has failed if one of its results has no more confidence than this.
_LOW_CONFIDENCE = 0.3
_DESCRIPTION_CHARS = 200
# These say nothing about which subtask a delegate's name refers to.
_COMMON_WORDS = {"worker", "subtask", "task", "agent", "the", "and"}
_COMMON_IN_OTHER_SCRIPTS = set(
    keywords(
        "задача подзадача агент и 子任务 子任務 工作 代理 サブタスク エージェント ワーカー 작업 에이전트 "
        "งาน การ ความ مهمة وكيل कार्य उपकार्य एजेंट और का की के"
    )
)
# Two names must share so much of a word. One pair of kana or of Thai letters is shared by chance too often.
_LEAST_SHARED = 0.5

_BIG_WORDS = re.compile(
    r"\b(comprehensive|multi-step|end-to-end|pipeline|in-depth|research|investigate|integrate|iterate|architecture)\b"
)
_LIST_ITEM = re.compile(r"^[ \t]*(?:[-*•]|\d+[.)])\s|\(\d+\)", re.MULTILINE)
# Chinese and Japanese have list marks of their own, and put no space after one. This is matched in folded text.
_UNSPACED_LIST_ITEM = re.compile(
    r"^[ \t]*(?:・|[\d一二三四五六七八九十]+、|\d+[.)](?=[\u3040-\u9fff]))", re.MULTILINE
)
# A subtask with this many points for its size is large.
_LARGE_POINTS = 3
# A plan is broad if it has so many subtasks of middling size. Each of its subtasks then gets the extra points.
_MIDDLING_POINTS = 2
_MIDDLING_IN_BROAD_PLAN = 3
_EXTRA_IN_BROAD_PLAN = 2


@dataclass(slots=True)
class _Tracked:
    """A subtask, and how far it has got."""

    subtask: Subtask
    # It is set aside once it has had all its rounds.
    status: Literal["pending", "completed", "failed", "set_aside"] = "pending"
    # Why its last round failed.
    reason: str | None = None
    # The turns whose rounds worked on it.
    turns: set[int] = field(default_factory=set)

    @property
    def is_open(self) -> bool:
        return self.status in ("pending", "failed")

    @property
    def strategy(self) -> str:
        return self.subtask.get("delegation_strategy", "worker")

    def line(self) -> str:
        marks = ", ".join(filter(None, (self.status, self.reason, self.strategy)))
        line = f"- {self.subtask['id']} [{marks}]: {self.subtask['description'][:_DESCRIPTION_CHARS]}"
        if dependencies := self.subtask.get("dependencies"):
            line += f" (after {', '.join(dependencies)})"
        return line


class Plan:
    """The subtasks of one loop. It has none until the manager decides to plan."""

    def __init__(self, config: DelegationLoop, *, in_format1: bool = False) -> None:
        # Format 1 split all text as if it were English, and its logs must replay as they were decided.
        self._in_format1 = in_format1
        self._config = config.planning
        self._allows_submanagers = config.budget.max_depth > 0
        self._plans_in_a_row = 0
        self._by_id: dict[str, _Tracked] = {}

    @property
    def declared(self) -> list[Subtask]:
        return [tracked.subtask for tracked in self._by_id.values()]

    @property
    def open_count(self) -> int:
        return sum(tracked.is_open for tracked in self._by_id.values())

    @property
    def unstarted(self) -> set[str]:
        """The ids of the subtasks that no round has worked on."""
        return {subtask_id for subtask_id, tracked in self._by_id.items() if not tracked.turns}

    @property
    def completed(self) -> set[str]:
        return {subtask_id for subtask_id, tracked in self._by_id.items() if tracked.status == "completed"}

    @property
    def attempted_share(self) -> float:
        """The share of the subtasks that some round has worked on. Without a plan it is 1."""
        if not self._by_id:
            return 1.0
        attempted = sum(bool(tracked.turns) for tracked in self._by_id.values())
        return attempted / len(self._by_id)

    @property
    def is_locked(self) -> bool:
        """Whether the manager must run a round before it may plan again."""
        most_in_a_row = 1 if self._config.plan_commit_mode == "strict" else 2
        return self._plans_in_a_row >= most_in_a_row

    def take(self, subtasks: Sequence[Subtask]) -> list[str]:
        """Take the subtasks of a decision `plan`, and give notes for the manager on what was not kept."""
        self._plans_in_a_row += 1
        if self._by_id:
            self._change_strategies(subtasks)
            return [
                "The first plan stands. A later one changes only the delegation_strategy of open subtasks."
            ]
        most = self._config.max_subtasks
        self._by_id = {subtask["id"]: _Tracked(subtask.copy()) for subtask in subtasks[:most]}
        if self._allows_submanagers:
            for subtask_id in large_subtasks(self.declared, in_format1=self._in_format1):
                self._by_id[subtask_id].subtask["delegation_strategy"] = "submanager"
        if len(subtasks) > most:
            return [f"The plan keeps its first {most} subtasks (max_subtasks)."]
        return []

    def linked(self, envelope: Envelope) -> Envelope:
        """The envelope with the id and the strategy of its subtask. A strategy that it names itself wins."""
        tracked = self._subtask_of(envelope)
        if tracked is None:
            return envelope
        subtask = tracked.subtask
        if tracked.strategy == "submanager":
            envelope = {"as_submanager": True, **envelope}
            if "submanager_agent" in subtask:
                envelope = {"submanager_agent": subtask["submanager_agent"], **envelope}
        return {**envelope, "subtask_id": subtask["id"]}

    def note_round(self, finished: Round) -> list[str]:
        """Update the subtasks that the round worked on, and give notes for the manager on those that are stuck."""
        self._plans_in_a_row = 0
        notes = []
        for subtask_id, tracked in self._by_id.items():
            works = [
                work for work in finished.works.values() if work.envelope.get("subtask_id") == subtask_id
            ]
            if not works:
                continue
            tracked.turns.add(finished.turn)
            tracked.reason = _failure_among(works)
            tracked.status = "failed" if tracked.reason else "completed"
            if tracked.is_open and len(tracked.turns) >= _ROUNDS_PER_SUBTASK:
                notes.append(self._escalate(tracked))
        return notes

    def table(self) -> list[str]:
        """A line for each subtask, for the briefing."""
        return [tracked.line() for tracked in self._by_id.values()]

    def _escalate(self, tracked: _Tracked) -> str:
        """Give a stuck subtask to a submanager, or set it aside if that cannot help. Gives a note that says which."""
        stuck = f"{tracked.subtask['id']} is still open after {len(tracked.turns)} rounds"
        if self._allows_submanagers and tracked.strategy != "submanager":
            tracked.subtask["delegation_strategy"] = "submanager"
            return f"{stuck}, so it goes to a submanager next."
        tracked.status = "set_aside"
        return f"{stuck}, and is set aside. Go on with the rest."

    def _change_strategies(self, subtasks: Iterable[Subtask]) -> None:
        for newer in subtasks:
            tracked = self._by_id.get(newer["id"])
            if tracked is None or not tracked.is_open:
                continue
            for key in ("delegation_strategy", "submanager_agent"):
                if key in newer:
                    tracked.subtask[key] = newer[key]

    def _subtask_of(self, envelope: Envelope) -> _Tracked | None:
        """The subtask that the envelope names, or else the one whose id shares most words with the delegate's name."""
        for named in (envelope.get("subtask_id"), envelope["worker_id"]):
            if named in self._by_id:
                return self._by_id[named]
        words_shared = _words_shared_in_format1 if self._in_format1 else _words_shared
        shared = {subtask_id: words_shared(envelope["worker_id"], subtask_id) for subtask_id in self._by_id}
        most_shared = max(shared.values(), default=0)
        best = [subtask_id for subtask_id, count in shared.items() if count == most_shared]
        if most_shared >= _LEAST_SHARED and len(best) == 1:
            return self._by_id[best[0]]
        return None


def _failure_among(works: Sequence[Work]) -> str | None:
    """Why these delegations did not finish their subtask, or None if they did."""
    if any(work.at_fixpoint for work in works):
        return "repair_fixpoint_detected"
    for work in works:
        if not work.outcome.ok:
            return work.outcome.reason or work.outcome.status
    if any(work.confidence <= _LOW_CONFIDENCE for work in works):
        return "low_confidence"
    return None


def _words_shared(name: str, subtask_id: str) -> float:
    shared = set(keywords(name)) & set(keywords(subtask_id))
    # An exact sum does not depend on the order of the set, which differs between processes.
    return math.fsum(map(weight, shared - _COMMON_WORDS - _COMMON_IN_OTHER_SCRIPTS))


def _words_shared_in_format1(name: str, subtask_id: str) -> float:
    of_name, of_id = (set(re.findall(r"[^\W_]+", text.lower())) for text in (name, subtask_id))
    return len((of_name & of_id) - _COMMON_WORDS)


def large_subtasks(subtasks: Sequence[Subtask], *, in_format1: bool = False) -> list[str]:
    """The ids of the subtasks that are large enough for a manager of their own, largest first.

    They are at most just over half of the plan. A subtask that names its own strategy is never among them.
    """
    undecided = [subtask for subtask in subtasks if "delegation_strategy" not in subtask]
    points = {subtask["id"]: _size_points(subtask, in_format1) for subtask in undecided}
    middling = sum(count >= _MIDDLING_POINTS for count in points.values())
    extra = _EXTRA_IN_BROAD_PLAN if middling >= _MIDDLING_IN_BROAD_PLAN else 0
    large = [subtask_id for subtask_id, count in points.items() if count + extra >= _LARGE_POINTS]
    large.sort(key=lambda subtask_id: -points[subtask_id])
    return large[: len(subtasks) // 2 + 1]


def _size_points(subtask: Subtask, in_format1: bool) -> int:
    """One point for each sign that the subtask is large."""
    if in_format1:
        text = subtask["description"].lower()
        words = len(text.split())
        list_items = len(_LIST_ITEM.findall(text))
    else:
        text = fold(subtask["description"])
        words = length_in_words(text)
        list_items = len(_LIST_ITEM.findall(text)) + len(_UNSPACED_LIST_ITEM.findall(text))
    big_words = len(set(_BIG_WORDS.findall(text)))
    signs = [
        words >= 40,
        words >= 80,
        big_words >= 1,
        big_words >= 3,
        list_items >= 2,
        list_items >= 3,
        subtask.get("priority") == "high" and words >= 25,
        not subtask.get("dependencies"),
    ]
    return sum(signs)
