"""A run's caps: what its files and its submitter say, and the names that callers know them by."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from awp_celery.definition.models.section import Section
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput

MICRO = 1_000_000
# Lua's JSON keeps 14 digits. No run gets near this, so a larger cap is the same as this one.
LARGEST_CAP = 10**13


class Cap(NamedTuple):
    resource: str
    # The resource's units in one unit of the cap, such as micro-dollars in a dollar.
    scale: int
    # Its key in `run_budget`, and in a delegation loop's `budget`.
    run_budget_key: str | None
    loop_key: str | None


# By the name of its argument, in `submit` and `retry`.
CAPS = {
    "max_tokens": Cap("tokens", 1, "max_total_tokens", "max_total_tokens"),
    "max_cost_usd": Cap("micro_usd", MICRO, "max_cost_usd", None),
    "max_tool_calls": Cap("tool_calls", 1, "max_tool_calls", "max_tool_calls"),
    "max_workers": Cap("workers", 1, "max_agent_runs", "max_total_workers"),
    "max_loops": Cap("loops", 1, None, "max_loops"),
    "max_wall_time": Cap("wall_ms", 1000, "max_wall_time", "max_wall_time"),
}
# In a loop's `budget`, 0 under these keys means that there is no cap. Time has that rule everywhere.
_ZERO_IS_NONE = ("max_total_tokens", "max_tool_calls")
# A child with no declared share draws these from its parent as it needs them.
DRAWN = ("tokens", "micro_usd", "tool_calls")
# A trial's child run cannot draw these as it goes, so it is lent them when it starts.
LENT = ("loops", "workers")
# A child's default for one of these gives way to a cap further out.
_OF_THE_WHOLE_TREE = (*DRAWN, "wall_ms")


def checked(arguments: Mapping[str, float | None]) -> dict[str, int]:
    """Check the caps that a caller gave by their arguments' names, and give them by resource, in its units."""
    amounts = {}
    for name, value in arguments.items():
        if value is None:
            continue
        cap = CAPS[name]
        is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        if not is_number or not 1 <= round(value * cap.scale) < 10 * LARGEST_CAP:
            least = 1 / cap.scale
            raise InvalidInput(f"{name} must be positive: a number from {least:.6g}, of up to 14 digits.")
        amounts[cap.resource] = round(value * cap.scale)
    return amounts


def named(budget: Mapping[str, int]) -> dict[str, float]:
    """Caps by resource, under the names and in the units that callers use."""
    by_name: dict[str, float] = {}
    for name, cap in CAPS.items():
        if cap.resource in budget:
            amount = budget[cap.resource]
            by_name[name] = amount if cap.scale == 1 else amount / cap.scale
    return by_name


def caps_of(
    workflow: Workflow,
    timeout_factor: float,
    given: Mapping[str, int] | None = None,
    capped_above: Collection[str] = (),
) -> dict[str, int]:
    """A run's caps by resource. The lowest that anyone wrote or gave holds, and a default only if there is none."""
    given = given or {}
    budget = {}
    for cap in CAPS.values():
        written, default = _in_files(workflow, cap)
        is_time = cap.resource == "wall_ms"
        scale = cap.scale * timeout_factor if is_time else cap.scale
        amounts = [value * scale for value in written]
        if cap.resource in given:
            amounts.append(given[cap.resource])
        is_held_above = cap.resource in capped_above and cap.resource in _OF_THE_WHOLE_TREE
        if not amounts and default is not None and not is_held_above:
            amounts = [default * scale]
        total_seconds = workflow.manifest.orchestration.execution.timeout.total
        if is_time and total_seconds:
            amounts.append(total_seconds * scale)
        lowest = min(amounts, default=math.inf)
        if lowest < math.inf:
            budget[cap.resource] = round(min(lowest, LARGEST_CAP))
    return budget


def declares_dollar_cap(workflow: Workflow) -> bool:
    written, _ = _in_files(workflow, CAPS["max_cost_usd"])
    return bool(written)


def overruled(budget: Mapping[str, int], given: Mapping[str, int]) -> list[str]:
    """A warning for each of a submitter's caps that is not the one in force."""
    in_force = named(budget)
    return [
        f"{name} is {in_force[name]:g}, as the workflow says, and not {value:g}: a submit can only lower it. "
        "Edit the workflow, or raise it with `retry`."
        for name, value in named(given).items()
        if in_force[name] < value and in_force[name] < LARGEST_CAP / CAPS[name].scale
    ]


def _in_files(workflow: Workflow, cap: Cap) -> tuple[list[float], float | None]:
    """The values that the workflow wrote for a cap, with infinity for "no cap", and the default if one applies."""
    run_budget = workflow.manifest.orchestration.run_budget
    written: list[float] = []
    default = None
    if run_budget and cap.run_budget_key and cap.run_budget_key in run_budget.enabled_limits:
        value = _value(run_budget, cap.run_budget_key, zero_is_none=cap.resource == "wall_ms")
        if cap.run_budget_key in run_budget.model_fields_set:
            written.append(value)
        elif not workflow.loop:
            default = value
    if workflow.loop and cap.loop_key:
        zero_is_none = cap.resource == "wall_ms" or cap.loop_key in _ZERO_IS_NONE
        value = _value(workflow.loop.budget, cap.loop_key, zero_is_none=zero_is_none)
        if cap.loop_key in workflow.loop.budget.model_fields_set:
            written.append(value)
        else:
            default = value
    return written, default


def _value(section: Section, key: str, *, zero_is_none: bool) -> float:
    value: float = getattr(section, key)
    return math.inf if zero_is_none and not value else value
