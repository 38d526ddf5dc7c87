"""What the manager is told at the start of a turn."""

import json
from collections.abc import Mapping, Sequence

from awp_celery.engine.delegation.history import Iteration

_RESULT_CHARS = 500
_OLDER_SHOWN = 20


def section(title: str, lines: Sequence[str]) -> str:
    return "\n".join([f"## {title}", *lines]) if lines else ""


def budget_status(used: Mapping[str, int], caps: Mapping[str, int]) -> str:
    names = {"loops": "Turns", "workers": "Workers", "tokens": "Tokens", "tool_calls": "Tool calls"}
    lines = [
        f"- {label}: {used.get(name, 0)} of {caps[name]} used"
        for name, label in names.items()
        if name in caps
    ]
    if "wall_ms" in caps:
        lines.append(f"- Seconds: {used['wall_ms'] // 1000} of {caps['wall_ms'] // 1000} used")
    return section("Budget Status", lines)


def current_iteration(turn: int, max_loops: int) -> str:
    last = " This is your last turn: complete now, or the run ends unfinished." if turn >= max_loops else ""
    return section("Current Iteration", [f"{turn} of at most {max_loops}.{last}"])


def previous_results(history: Sequence[Iteration], window: int) -> str:
    cut = max(0, len(history) - window)
    lines = [
        f"Iteration {older.number}: confidence {older.confidence}" for older in history[:cut][-_OLDER_SHOWN:]
    ]
    for iteration in history[cut:]:
        lines.append(f"Iteration {iteration.number}: confidence {iteration.confidence}")
        for name, outcome in iteration.outcomes.items():
            if outcome.ok:
                lines.append(f"- {name}: {json.dumps(outcome.output, ensure_ascii=False)[:_RESULT_CHARS]}")
            else:
                lines.append(
                    f"- {name} {outcome.status} ({outcome.reason}): {(outcome.message or '')[:_RESULT_CHARS]}"
                )
    return section("Previous Results Summary", lines)
