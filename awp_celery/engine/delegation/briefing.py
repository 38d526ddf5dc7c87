"""What the manager is told at the start of a turn. It is stored each turn, so every block is bounded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from awp_celery.definition.models.delegation import BudgetPhase, DelegationLoop
from awp_celery.engine.caps import MICRO
from awp_celery.engine.delegation.history import Iteration, Work
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.stopping import Guards
from awp_celery.json_object import Json
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.values import as_text, cut_middle

_CHARS_PER_TOKEN = 4
_TARGET_SHARE = 0.6
_LEAST_CHARS = 300


class Block(NamedTuple):
    text: str
    collapsed: str | None = None


def is_over(config: DelegationLoop, blocks: Sequence[Block], task: str, state: Json) -> bool:
    shown = [as_text(value) for name, value in state.items() if name != "task" and not name.startswith("_")]
    room = max(config.context_budget.total_chars // max(len(shown), 1), config.context_budget.min_per_entry)
    chars = sum(len(text) if len(text) <= room else config.context_budget.preview_chars for text in shown)
    chars += len(task) + sum(len(block.text) for block in blocks)
    budget = config.manager_context_budget_tokens * _CHARS_PER_TOKEN
    return 0 < budget * config.manager_context_compress_threshold < chars


def compressed(config: DelegationLoop, blocks: Sequence[Block], task: str) -> list[str]:
    room = max(0, int(config.manager_context_budget_tokens * _CHARS_PER_TOKEN * _TARGET_SHARE) - len(task))
    texts = [block.text if block.collapsed is None else block.collapsed for block in blocks if block.text]
    most = max(map(len, texts), default=0)
    while most > _LEAST_CHARS and sum(min(len(text), most) + 2 for text in texts) > room:
        most = max(_LEAST_CHARS, most * 9 // 10)
    return [cut_middle(text, most) for text in texts]


def phase_advice(phases: Sequence[BudgetPhase], share_left: float) -> list[str]:
    total = sum(phase.fraction for phase in phases)
    spent, end = (1 - share_left) * total, 0.0
    for phase in phases:
        end += phase.fraction
        if phase.fraction and round(end - spent, 9) >= 0:
            lines = [f"Phase: {phase.name}. {phase.description}".strip()]
            if end - spent < 0.1 * phase.fraction:
                lines.append("Less than a tenth of this phase is left.")
            return lines
    return []


def too_few_loops(subtasks: int, loops_left: int, loops_per_subtask: int) -> list[str]:
    if not subtasks or loops_left >= subtasks * loops_per_subtask + 2:
        return []
    return [
        f"{subtasks} subtasks are open with {loops_left} turns left. Run them side by side, or merge some."
    ]


_RESULT_CHARS = 500
_LINE_CHARS = 2000
_BLOCK_CHARS = 12_000
_OLDER_SHOWN = 20
_FILES_SHOWN = 30
_JOURNAL_SHOWN = 10
_WINDOW_WITH_DIGEST = 3


def section(title: str, lines: Sequence[str]) -> str:
    text = "\n".join([f"## {title}", *(cut_middle(line, _LINE_CHARS) for line in lines)])
    return cut_middle(text, _BLOCK_CHARS) if lines else ""


def budget_status(used: Mapping[str, int], caps: Mapping[str, int]) -> str:
    names = {"loops": "Turns", "workers": "Workers", "tokens": "Tokens", "tool_calls": "Tool calls"}
    lines = [
        f"- {label}: {used.get(name, 0)} of {caps[name]} used"
        for name, label in names.items()
        if name in caps
    ]
    if "micro_usd" in caps:
        lines.append(f"- Dollars: {used.get('micro_usd', 0) / MICRO:g} of {caps['micro_usd'] / MICRO:g} used")
    if "wall_ms" in caps:
        lines.append(f"- Seconds: {used['wall_ms'] // 1000} of {caps['wall_ms'] // 1000} used")
    return section("Budget Status", lines)


def current_iteration(turn: int, max_loops: int) -> str:
    last = " This is your last turn: complete now, or the run ends unfinished." if turn >= max_loops else ""
    return section("Current Iteration", [f"{turn} of at most {max_loops}.{last}"])


def previous_results(history: Sequence[Iteration], window: int, chars: int = _RESULT_CHARS) -> str:
    cut = max(0, len(history) - window)
    lines = [
        f"Iteration {older.number}: confidence {older.confidence}" for older in history[:cut][-_OLDER_SHOWN:]
    ]
    for iteration in history[cut:]:
        lines.append(f"Iteration {iteration.number}: confidence {iteration.confidence}")
        lines += [_result_line(work, chars) for work in iteration.works.values()]
    return section("Previous Results Summary", lines)


def _result_line(work: Work, chars: int) -> str:
    outcome = work.outcome
    if outcome.ok:
        return f"- {work.name}: {as_text(work.result)[:chars]}"
    return f"- {work.name} {outcome.status} ({outcome.reason}): {(outcome.message or '')[:chars]}"


def _critique_lines(work: Work) -> list[str]:
    if not work.critique:
        return []
    repairs = f" after {work.repairs} repair(s)" if work.repairs else ""
    defects = [f"  - {defect}" for defect in work.critique.defects if defect.severity != "info"]
    return [
        f"- {work.name}: score {work.critique.score}{repairs}. {work.critique.summary}".strip(),
        *defects[:3],
    ]


def _bullets(title: str, lines: Sequence[str]) -> str:
    return section(title, [f"- {line}" for line in lines])


@dataclass(frozen=True, slots=True)
class Briefing:
    config: DelegationLoop
    facts: Facts
    progress: Progress
    guards: Guards
    used: Mapping[str, int]
    share_left: float

    def blocks(self, shared: Sequence[str], has_digest: bool) -> list[Block]:
        """`shared` is what the blackboard and the digests have to say."""
        progress, window = self.progress, self.config.history.full_results_window
        window = min(window, _WINDOW_WITH_DIGEST) if has_digest else window
        works = list(progress.last.works.values()) if progress.last else []
        return [
            *map(Block, shared),
            Block(budget_status(self.used, self.facts.budget)),
            Block(current_iteration(progress.turns + 1, progress.turns + self._loops_left)),
            Block(
                previous_results(progress.history, window),
                previous_results(progress.history, min(window, 1), 150),
            ),
            Block(
                _bullets(
                    "Validation Feedback",
                    [f"{work.name}: {said}" for work in works for said in work.feedback],
                )
            ),
            Block(section("Completion Rejected", (progress.rejection or "").splitlines())),
            Block(_bullets("Warnings", self._warnings())),
            Block(section("Critique Summary", [line for work in works for line in _critique_lines(work)])),
            Block(_bullets("Known Pitfalls", progress.pitfalls.known)),
            self._earlier_results(window),
            self._output_files(),
            *map(Block, self._steering()),
        ]

    @property
    def _loops_left(self) -> int:
        return self.facts.budget["loops"] - self.used["loops"]

    def _warnings(self) -> list[str]:
        progress, per_subtask = self.progress, self.config.budget.min_loops_per_subtask
        untested = (
            ["Some hypotheses are untested. Delegate their tests."] if progress.diagnosis.is_open else []
        )
        pace = too_few_loops(progress.plan.pending, self._loops_left, per_subtask)
        return [*progress.notes, *self.guards.warnings(), *pace, *untested]

    def _earlier_results(self, window: int) -> Block:
        """Those that the summary no longer shows."""
        history, title = self.progress.history, "Worker Results Available in State"
        latest = {
            name: (index, work) for index, each in enumerate(history) for name, work in each.works.items()
        }
        older = [work for index, work in latest.values() if index < len(history) - window][-_OLDER_SHOWN:]
        lines = [_result_line(work, _RESULT_CHARS) for work in older]
        return Block(section(title, lines), section(title, [", ".join(work.name for work in older)]))

    def _output_files(self) -> Block:
        made = {path: ref for path, ref in self.facts.files.made().items() if path.startswith("output/")}
        lines = [f"{path} ({ref.size:,} bytes)" for path, ref in list(made.items())[:_FILES_SHOWN]]
        if len(made) > _FILES_SHOWN:
            lines.append(f"and {len(made) - _FILES_SHOWN} more")
        return Block(
            _bullets("Output Files", lines), section("Output Files", [f"{len(made)} under output/."])
        )

    def _steering(self) -> list[str]:
        progress, reservation, journal = (
            self.progress,
            self.config.budget_reservation,
            self.config.decision_journal,
        )
        locked = ["The plan is locked. Delegate its open subtasks, each with its subtask_id."]
        pace = [
            f"{self.share_left:.0%} of the budget is left.",
            *phase_advice(reservation.phases, self.share_left),
        ]
        shown = min(journal.max_entries, _JOURNAL_SHOWN) if journal.enabled else 0
        entries = [
            f"Turn {turn}: {entry}"
            for turn, entry in progress.journal.items()
            if turn > progress.turns - shown
        ]
        return [
            section("Plan", (locked if progress.plan.is_locked else []) + progress.plan.table()),
            section("Budget Phase", pace if reservation.enabled else []),
            section("Hypotheses", progress.diagnosis.table()),
            section("Diagnosis", progress.diagnosis.advice(progress.last)),
            section("Strategy", self.guards.stall.advice),
            _bullets("Decision Journal", entries),
        ]
