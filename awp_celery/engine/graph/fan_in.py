"""Joins the results of a fan-out's items. Each strategy gives the fields that go beside `items`."""

import json
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import UNTRUSTED


class NoMajority(ValueError):
    pass


def content(result: Json, field: str | None = None) -> Any:
    """What a result says: the named field, else its only one, else all but its bookkeeping."""
    if field:
        return result.get(field)
    own = {name: value for name, value in result.items() if name != "confidence" and not name.startswith("_")}
    return next(iter(own.values())) if len(own) == 1 else own


def mean_confidence(results: Sequence[Any]) -> Json:
    """Nothing, if none of them has one. A failure's 0 does not speak for successes that state none."""
    entries = [result for result in results if isinstance(result, dict)]
    rated = [result for result in entries if isinstance(result.get("confidence"), int | float)]
    if not rated or (len(rated) < len(entries) and all("error" in result for result in rated)):
        return {}
    return {"confidence": round(fmean(result["confidence"] for result in rated), 4)}


def concat(results: Sequence[Json]) -> Json:
    joined: dict[str, list[Any]] = {}
    for result in results:
        for name, value in result.items():
            if name not in ("confidence", UNTRUSTED):
                joined.setdefault(name, []).extend(value if isinstance(value, list) else [value])
    return joined


def majority(results: Sequence[Json], field: str | None) -> Json:
    """The first result among those that most agree on. A tie picks nobody."""
    ballots = [json.dumps(content(result, field), sort_keys=True) for result in results]
    (leader, votes), *others = Counter(ballots).most_common(2)
    if others and others[0][1] == votes:
        raise NoMajority(f"The leading answers have {votes} each. Use an odd number of items, or `field`.")
    return {**results[ballots.index(leader)], "_votes": votes}
