"""Decides whether a change to a prompt has beaten the noise.

The rule is a one-sided permutation test, within each task. If the change does nothing, it is luck which of a task's
losses came before it and which after. So we count, over every way to deal each task's losses to the two sides, how
often the change looks at least as good as it did. It is kept if that chance is at most `MOST_CHANCE`, and the mean
loss fell by at least `LEAST_GAIN`.

The test assumes nothing about the shape of the noise, and needs no estimate of it. With one repeat, the evidence is
that many tasks agree. With too few tasks and repeats no result is rare enough, which `least_repeats` knows beforehand.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

MOST_CHANCE = 0.05
# A shorter prompt lowers the budget's part of the loss by a trifle every time, and that is no improvement.
LEAST_GAIN = 0.01
# From this many tasks on, every second one is held out: the proposer never sees it, and only those judge a change.
LEAST_TASKS_TO_HOLD_OUT = 6

# Losses are rounded to a grid, so that the ways to deal them can be counted by their sums. Both sides are rounded
# alike, which keeps the test exact. All the sums span about this many of the grid's steps.
_STEPS_IN_ALL = 400
_LEAST_STEPS_IN_WIDEST_TASK = 4
_ROUNDING_ERROR = 1e-9
# In a large suite most sums are rarer than this, and counting them would take most of the time.
_NEGLIGIBLE = 1e-12

# The chance of each sum.
_Chances = dict[int, float]


class Losses(NamedTuple):
    """One task's loss in each repeat, without the change and with it."""

    before: Sequence[float]
    after: Sequence[float]


@dataclass(frozen=True, slots=True)
class Comparison:
    # How far the mean loss fell. It is negative if the loss rose.
    gain: float
    # How often luck alone gives a gain as large.
    chance: float

    @property
    def is_large_enough(self) -> bool:
        return self.gain >= LEAST_GAIN - _ROUNDING_ERROR

    @property
    def beats_noise(self) -> bool:
        return self.is_large_enough and self.chance <= MOST_CHANCE + _ROUNDING_ERROR


def held_out(task_count: int) -> list[int]:
    """The positions of the tasks that the proposer may not see."""
    if task_count < LEAST_TASKS_TO_HOLD_OUT:
        return []
    return list(range(1, task_count, 2))


def judges(task_count: int) -> list[int]:
    """The positions of the tasks on which a change must beat the noise."""
    return held_out(task_count) or list(range(task_count))


def least_repeats(task_count: int) -> int:
    """The fewest repeats with which a suite of this size can keep a change at all."""
    judge_count = len(judges(task_count))
    repeats = 1
    while math.comb(2 * repeats, repeats) ** judge_count < round(1 / MOST_CHANCE):
        repeats += 1
    return repeats


def compare(tasks: Sequence[Losses]) -> Comparison:
    gain = fmean(fmean(task.before) - fmean(task.after) for task in tasks)
    return Comparison(gain, _chance_of_luck(tasks))


def _chance_of_luck(tasks: Sequence[Losses]) -> float:
    """The share of the ways to deal the losses in which those after the change add up to no more than they did."""
    step = _grid_step(tasks)
    if not step:
        return 1.0
    observed = 0
    totals: _Chances = {0: 1.0}
    for before, after in tasks:
        lowest = min(*before, *after)
        on_grid = [round((loss - lowest) / step) for loss in (*after, *before)]
        observed += sum(on_grid[: len(after)])
        totals = _added(totals, _sums_of_draws(on_grid, len(after)))
    return min(1.0, sum(chance for total, chance in totals.items() if total <= observed))


def _grid_step(tasks: Sequence[Losses]) -> float:
    spreads = [max(*before, *after) - min(*before, *after) for before, after in tasks]
    span = sum(spread * len(task.after) for spread, task in zip(spreads, tasks, strict=True))
    if span < _ROUNDING_ERROR:
        return 0.0
    widest = min(span / _STEPS_IN_ALL, max(spreads) / _LEAST_STEPS_IN_WIDEST_TASK)
    # Scores are often round numbers. On a grid of round steps, sums that were equal stay equal.
    unit = 10.0 ** math.floor(math.log10(widest))
    return max((unit * digit for digit in (2, 5) if unit * digit <= widest), default=unit)


def _sums_of_draws(values: Sequence[int], count: int) -> _Chances:
    """What `count` of the values add up to, when they are drawn at random."""
    # For each number of values drawn so far, the number of ways to reach each sum.
    ways: list[dict[int, int]] = [defaultdict(int) for _ in range(count + 1)]
    ways[0][0] = 1
    for value in values:
        for drawn in reversed(range(count)):
            for total, number in ways[drawn].items():
                ways[drawn + 1][total + value] += number
    all_ways = math.comb(len(values), count)
    return {total: number / all_ways for total, number in ways[count].items()}


def _added(first: _Chances, second: _Chances) -> _Chances:
    """The chances of the sum of two independent sums."""
    totals: _Chances = defaultdict(float)
    for one, chance_of_one in first.items():
        for other, chance_of_other in second.items():
            totals[one + other] += chance_of_one * chance_of_other
    return {total: chance for total, chance in totals.items() if chance > _NEGLIGIBLE}
