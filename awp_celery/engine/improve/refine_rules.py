"""The rules of a refinement: which models each iteration has, what it may spend, and when there are no more."""

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from itertools import pairwise

from awp_celery.engine.caps import LARGEST_CAP
from awp_celery.runlog.improvement import Tier, TrialResult

MOST_ITERATIONS = 10
# A change of loss below this is none.
_LEAST_CHANGE = 0.01
# The iterations together may take this many times as long as the seed, and at least this long.
_TIMES_THE_SEEDS_TIME = 2
_LEAST_WALL_MS = 60_000
# An iteration reads the files before it edits them, so it may need more than the seed did.
_TIMES_THE_SEEDS_USE = 2
# One turn to plan, one to delegate, one to answer, and one to answer again.
_LEAST_CAPS = {"loops": 4, "workers": 2, "wall_ms": _LEAST_WALL_MS}
# For the cap over the whole, a seed that had no cap on tokens counts as having had this one.
_ASSUMED_TOKENS = 1_000_000


class Stop(StrEnum):
    """Why a refinement has ended by itself. One that was cut short has its run's reason."""

    EMPTY_GRADIENT = "empty_gradient"
    EMPTY_GRADIENT_MIDLOOP = "empty_gradient_midloop"
    REGRESSION = "regression"
    PLATEAU = "plateau"
    WALL_TIME_EXHAUSTED = "wall_time_exhausted"
    MAX_ITERATIONS = "max_iterations"


def tiers_for(count: int) -> list[Tier]:
    """The tier of each of so many iterations. The last is always high."""
    if count <= 2:
        both: list[Tier] = ["low", "high"]
        return both[-count:]
    low, high = math.ceil(count / 3), count // 3
    shares: dict[Tier, int] = {"low": low, "mid": count - low - high, "high": high}
    return [tier for tier, share in shares.items() for _ in range(share)]


def iteration_caps(seed_caps: Mapping[str, int], seed_used: Mapping[str, int]) -> dict[str, int]:
    """Half of each of the seed's caps, or more if work like the seed's would not fit in that. None is raised."""
    caps = {}
    for resource, cap in seed_caps.items():
        needed = max(_TIMES_THE_SEEDS_USE * seed_used.get(resource, 0), _LEAST_CAPS.get(resource, 1))
        caps[resource] = min(cap, max(math.ceil(cap / 2), needed))
    return caps


def caps_over_all(each: Mapping[str, int], count: int, seed_tokens: int) -> dict[str, int]:
    """The caps of a whole refinement where its caller gives none: what so many iterations may spend.

    Time is left to each iteration's own cap, and to the rule in `stop_after`.
    """
    assumed = {"tokens": max(_ASSUMED_TOKENS // 2, _TIMES_THE_SEEDS_USE * seed_tokens)}
    spendable = {resource: cap for resource, cap in {**assumed, **each}.items() if resource != "wall_ms"}
    return {resource: min(cap * count, LARGEST_CAP) for resource, cap in spendable.items()}


def stop_after(done: Sequence[TrialResult], seed: TrialResult, count: int) -> Stop | None:
    """Why no iteration follows these, if none does. They are compared with each other, and not with the seed."""
    losses = [each["loss"]["total"] for each in done[-3:]]
    changes = [round(later - earlier, 6) for earlier, later in pairwise(losses)]
    if len(changes) == 2:
        # A plateau comes first, since equal losses have also failed to fall.
        if all(abs(change) < _LEAST_CHANGE for change in changes):
            return Stop.PLATEAU
        if all(change >= 0 for change in changes):
            return Stop.REGRESSION
    if len(done) >= count:
        return Stop.MAX_ITERATIONS
    allowed_ms = max(_TIMES_THE_SEEDS_TIME * seed["wall_ms"], _LEAST_WALL_MS)
    if sum(each["wall_ms"] for each in done) >= allowed_ms:
        return Stop.WALL_TIME_EXHAUSTED
    return None
