"""Joins the results of a fan-out's items. Each strategy gives the fields that go beside `items`."""

import json
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import UNTRUSTED


class NoMajority(ValueError):
    """The leading answers of a vote are tied."""


def content(result: Json, field: str | None = None) -> Any:
    """What a result says: the named field, or else its only field, or else all fields but its bookkeeping."""
    if field:
        return result.get(field)
    own = {name: value for name, value in result.items() if name != "confidence" and not name.startswith("_")}
    return next(iter(own.values())) if len(own) == 1 else own


def mean_confidence(results: Sequence[Any]) -> dict[str, float]:
    """The results' mean confidence, as a field to add to a joined result. It is empty if they state none."""
    objects = [result for result in results if isinstance(result, dict)]
    rated = [result for result in objects if isinstance(result.get("confidence"), int | float)]
    if not rated:
        return {}
    # A failure has a confidence of 0, which must not speak for successes that state none.
    only_failures_are_rated = all("error" in result for result in rated)
    if only_failures_are_rated and len(rated) < len(objects):
        return {}
    return {"confidence": round(fmean(result["confidence"] for result in rated), 4)}


def concat(results: Sequence[Json]) -> Json:
    """For each field, the values that the results have under it, in one list."""
    joined: dict[str, list[Any]] = {}
    for result in results:
        for name, value in result.items():
            if name not in ("confidence", UNTRUSTED):
                joined.setdefault(name, []).extend(value if isinstance(value, list) else [value])
    return joined


def majority(results: Sequence[Json], field: str | None) -> Json:
    """The first of the results that most agree on, with its votes. A tie raises NoMajority."""
    ballots = [json.dumps(content(result, field), sort_keys=True) for result in results]
    (leader, votes), *others = Counter(ballots).most_common(2)
    if others and others[0][1] == votes:
        raise NoMajority(f"The leading answers have {votes} each. Use an odd number of items, or `field`.")
    return {**results[ballots.index(leader)], "_votes": votes}
