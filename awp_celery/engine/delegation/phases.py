"""Advice on pacing: which phase of its budget a run is in."""

from collections.abc import Sequence

from awp_celery.definition.models.delegation import BudgetPhase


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
