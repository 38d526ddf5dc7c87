"""What the manager is told at the start of a turn.

A briefing is a list of named blocks, which `Briefing` writes from the loop's progress. It is stored with each turn, so
every block is bounded, however long the run. If the whole prompt would still be over `manager_context_budget_tokens`,
the blocks are `shortened`. `as_input` then joins them into the input of the manager's step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from awp_celery.definition.models.delegation import BudgetStage, DelegationLoop
from awp_celery.engine.caps import MICRO
from awp_celery.engine.delegation.history import Round, Work
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.stopping import StopRules
from awp_celery.json_object import Json
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.loop_inputs import ManagerInput
from awp_celery.runlog.values import as_text, cut_middle

_BETWEEN_BLOCKS = "\n\n"

# The bounds of every briefing.
_RESULT_CHARS = 500
_COLLAPSED_RESULT_CHARS = 150
_LINE_CHARS = 2000
_BLOCK_CHARS = 12_000
_OLDER_SHOWN = 20
_FILES_SHOWN = 30
_JOURNAL_SHOWN = 10
_DEFECTS_SHOWN = 3
# A digest sums up the earlier rounds, so fewer of them are shown in full.
_WINDOW_WITH_DIGEST = 3

# A briefing that is too long is cut to this share of the manager's context, but no block to less than the least.
_TARGET_SHARE = 0.6
_LEAST_BLOCK_CHARS = 300
_CHARS_PER_TOKEN = 4

# The manager is warned once less than this share of a budget stage is left.
_END_OF_STAGE = 0.1
# The turns that a plan needs besides those of its subtasks.
_SPARE_TURNS = 2

_COUNTED_RESOURCES = {"loops": "Turns", "workers": "Workers", "tokens": "Tokens", "tool_calls": "Tool calls"}


class Block(NamedTuple):
    name: str
    # With its heading. A block that has nothing to say is empty.
    text: str
    # A shorter text, for a briefing that is too long.
    collapsed: str | None = None
    # The names of the results that it sums up, by round and with the newest round first.
    rounds: Sequence[list[str]] = ()


@dataclass(frozen=True, slots=True)
class Briefing:
    """Writes the blocks for the turn that comes next."""

    config: DelegationLoop
    facts: Facts
    progress: Progress
    stop_rules: StopRules
    # By resource: what the run has used before this turn.
    used: Mapping[str, int]
    share_left: float

    def blocks(self, shared: Mapping[str, str], has_digest: bool) -> list[Block]:
        """The blocks that have something to say, in order. `shared` holds those of the board and the digests."""
        progress = self.progress
        window = self.config.history.full_results_window
        if has_digest:
            window = min(window, _WINDOW_WITH_DIGEST)
        rejection = (progress.rejection or "").splitlines()
        blocks = [
            *(Block(name, text) for name, text in shared.items()),
            Block("budget", _section("Budget Status", self._budget_lines())),
            Block("turn", _section("Current Iteration", [self._turn_line()])),
            self._recent_results(window),
            Block("feedback", _bullets("Validation Feedback", self._feedback())),
            Block("rejection", _section("Completion Rejected", rejection)),
            Block("warnings", _bullets("Warnings", self._warnings())),
            Block("critiques", _section("Critique Summary", self._critique_lines())),
            Block("pitfalls", _bullets("Known Pitfalls", progress.pitfalls.known)),
            self._earlier_results(window),
            self._output_files(),
            Block("plan", _section("Plan", self._plan_lines())),
            Block("budget_stage", _section("Budget Phase", self._stage_lines())),
            Block("hypotheses", _section("Hypotheses", progress.diagnosis.table())),
            Block("diagnosis", _section("Diagnosis", progress.diagnosis.advice(progress.last_round))),
            Block("strategy", _section("Strategy", self.stop_rules.stall.advice)),
            Block("decisions", _bullets("Decision Journal", self._journal_entries())),
        ]
        return [block for block in blocks if block.text]

    @property
    def _turns_left(self) -> int:
        return self.facts.budget["loops"] - self.used["loops"]

    @property
    def _last_works(self) -> list[Work]:
        last_round = self.progress.last_round
        return list(last_round.works.values()) if last_round else []

    def _budget_lines(self) -> list[str]:
        caps = self.facts.budget
        lines = []
        for resource, label in _COUNTED_RESOURCES.items():
            if resource in caps:
                lines.append(f"- {label}: {self.used.get(resource, 0)} of {caps[resource]} used")
        if "micro_usd" in caps:
            dollars = self.used.get("micro_usd", 0) / MICRO
            lines.append(f"- Dollars: {dollars:g} of {caps['micro_usd'] / MICRO:g} used")
        if "wall_ms" in caps:
            lines.append(f"- Seconds: {self.used['wall_ms'] // 1000} of {caps['wall_ms'] // 1000} used")
        return lines

    def _turn_line(self) -> str:
        turn = self.progress.turns + 1
        last_turn = self.progress.turns + self._turns_left
        line = f"{turn} of at most {last_turn}."
        if turn >= last_turn:
            line += " This is your last turn: complete now, or the run ends unfinished."
        return line

    def _recent_results(self, window: int) -> Block:
        history = self.progress.history
        full = _summary_of_rounds(history, window, _RESULT_CHARS)
        collapsed = _summary_of_rounds(history, min(window, 1), _COLLAPSED_RESULT_CHARS)
        rounds = [list(past.works) for past in history if past.works][-_OLDER_SHOWN:]
        return Block("recent_results", full, collapsed, rounds[::-1])

    def _feedback(self) -> list[str]:
        lines = []
        for work in self._last_works:
            lines += [f"{work.name}: {said}" for said in work.feedback]
        return lines

    def _warnings(self) -> list[str]:
        warnings = [*self.progress.notes, *self.stop_rules.warnings()]
        open_count = self.progress.plan.open_count
        turns_needed = open_count * self.config.budget.min_loops_per_subtask + _SPARE_TURNS
        if open_count and self._turns_left < turns_needed:
            warnings.append(
                f"{open_count} subtasks are open with {self._turns_left} turns left. "
                "Run them side by side, or merge some."
            )
        if self.progress.diagnosis.has_untested:
            warnings.append("Some hypotheses are untested. Delegate their tests.")
        return warnings

    def _critique_lines(self) -> list[str]:
        lines = []
        for work in self._last_works:
            if critique := work.critique:
                repairs = f" after {work.repairs} repair(s)" if work.repairs else ""
                lines.append(f"- {work.name}: score {critique.score}{repairs}. {critique.summary}".strip())
                lines += [f"  - {defect}" for defect in critique.serious[:_DEFECTS_SHOWN]]
        return lines

    def _earlier_results(self, window: int) -> Block:
        """The latest result of each delegate that has not run in the last `window` rounds."""
        history = self.progress.history
        latest: dict[str, tuple[int, Work]] = {}
        for index, past in enumerate(history):
            for name, work in past.works.items():
                latest[name] = (index, work)
        first_shown = len(history) - window
        older = [work for index, work in latest.values() if index < first_shown][-_OLDER_SHOWN:]
        title = "Worker Results Available in State"
        lines = [_result_line(work, _RESULT_CHARS) for work in older]
        names = ", ".join(work.name for work in older)
        return Block("earlier_results", _section(title, lines), _section(title, [names]))

    def _output_files(self) -> Block:
        made = {path: ref for path, ref in self.facts.files.made().items() if path.startswith("output/")}
        lines = [f"{path} ({ref.size:,} bytes)" for path, ref in list(made.items())[:_FILES_SHOWN]]
        if len(made) > _FILES_SHOWN:
            lines.append(f"and {len(made) - _FILES_SHOWN} more")
        collapsed = _section("Output Files", [f"{len(made)} under output/."])
        return Block("output_files", _bullets("Output Files", lines), collapsed)

    def _plan_lines(self) -> list[str]:
        plan = self.progress.plan
        if plan.is_locked:
            return [
                "The plan is locked. Delegate its open subtasks, each with its subtask_id.",
                *plan.table(),
            ]
        return plan.table()

    def _stage_lines(self) -> list[str]:
        reservation = self.config.budget_reservation
        if not reservation.enabled:
            return []
        advice = stage_advice(reservation.phases, self.share_left)
        return [f"{self.share_left:.0%} of the budget is left.", *advice]

    def _journal_entries(self) -> list[str]:
        config = self.config.decision_journal
        if not config.enabled:
            return []
        last_hidden = self.progress.turns - min(config.max_entries, _JOURNAL_SHOWN)
        return [
            f"Turn {turn}: {entry}" for turn, entry in self.progress.journal.items() if turn > last_hidden
        ]


def stage_advice(stages: Sequence[BudgetStage], share_left: float) -> list[str]:
    """Lines that name the budget stage the run is in, and warn when it is nearly over. AWP says "phase"."""
    spent = (1 - share_left) * sum(stage.fraction for stage in stages)
    stage_end = 0.0
    for stage in stages:
        stage_end += stage.fraction
        left_of_stage = stage_end - spent
        if stage.fraction and round(left_of_stage, 9) >= 0:
            lines = [f"Phase: {stage.name}. {stage.description}".strip()]
            if left_of_stage < _END_OF_STAGE * stage.fraction:
                lines.append("Less than a tenth of this phase is left.")
            return lines
    return []


def _summary_of_rounds(history: Sequence[Round], window: int, result_chars: int) -> str:
    """The last `window` rounds with their results, and the confidence alone of some before them."""
    first_in_full = max(0, len(history) - window)
    lines = [_round_line(older) for older in history[:first_in_full][-_OLDER_SHOWN:]]
    for recent in history[first_in_full:]:
        lines.append(_round_line(recent))
        lines += [_result_line(work, result_chars) for work in recent.works.values()]
    return _section("Previous Results Summary", lines)


def _round_line(past: Round) -> str:
    return f"Iteration {past.turn}: confidence {past.confidence}"


def _result_line(work: Work, chars: int) -> str:
    outcome = work.outcome
    if outcome.ok:
        return f"- {work.name}: {_clipped(as_text(work.result), chars)}"
    message = outcome.message or ""
    return f"- {work.name} {outcome.status} ({outcome.reason}): {_clipped(message, chars)}"


def _clipped(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]}… ({len(text):,} characters in all)"


def _section(title: str, lines: Sequence[str]) -> str:
    if not lines:
        return ""
    bounded = [cut_middle(line, _LINE_CHARS) for line in lines]
    return cut_middle("\n".join([f"## {title}", *bounded]), _BLOCK_CHARS)


def _bullets(title: str, lines: Sequence[str]) -> str:
    return _section(title, [f"- {line}" for line in lines])


def is_too_long(config: DelegationLoop, blocks: Sequence[Block], task: str, state: Json) -> bool:
    """Whether the task, the state and the blocks together pass the threshold at which a prompt is cut."""
    chars = len(task) + _chars_of_state(config, state) + sum(len(block.text) for block in blocks)
    context_chars = config.manager_context_budget_tokens * _CHARS_PER_TOKEN
    threshold = context_chars * config.manager_context_compress_threshold
    return 0 < threshold < chars


def _chars_of_state(config: DelegationLoop, state: Json) -> int:
    """An estimate of the room that the state takes in the prompt, where a long entry is only previewed."""
    bounds = config.context_budget
    shown = [as_text(value) for name, value in state.items() if name != "task" and not name.startswith("_")]
    room_for_each = max(bounds.total_chars // max(len(shown), 1), bounds.min_per_entry)
    return sum(len(text) if len(text) <= room_for_each else bounds.preview_chars for text in shown)


def shortened(config: DelegationLoop, blocks: Sequence[Block], task: str) -> list[Block]:
    """The blocks in their collapsed forms, with the longest cut in the middle until all fit."""
    target_chars = int(config.manager_context_budget_tokens * _CHARS_PER_TOKEN * _TARGET_SHARE)
    room = max(0, target_chars - len(task))
    texts = {block.name: block.collapsed or block.text for block in blocks}

    def total_when_cut_to(most: int) -> int:
        return sum(min(len(text), most) + len(_BETWEEN_BLOCKS) for text in texts.values())

    most = max(map(len, texts.values()), default=0)
    while most > _LEAST_BLOCK_CHARS and total_when_cut_to(most) > room:
        most = max(_LEAST_BLOCK_CHARS, most * 9 // 10)
    return [Block(name, cut_middle(text, most)) for name, text in texts.items()]


def as_input(blocks: Sequence[Block], child_digests: Sequence[str], *, compressed: bool) -> ManagerInput:
    """The blocks as one text, with the place of each, so that the step can find one by its name."""
    given = ManagerInput(briefing=_BETWEEN_BLOCKS.join(block.text for block in blocks))
    if compressed:
        given["compressed"] = True
    places = {}
    start = 0
    for block in blocks:
        end = start + len(block.text)
        places[block.name] = [start, end]
        start = end + len(_BETWEEN_BLOCKS)
    given["blocks"] = places
    if rounds := [names for block in blocks for names in block.rounds]:
        given["latest_rounds"] = rounds
    if child_digests:
        given["child_digests"] = list(child_digests)
    return given
