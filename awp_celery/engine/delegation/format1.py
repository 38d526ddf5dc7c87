"""What the release with format 1 decided otherwise, kept so that its logs replay to the decisions they hold.

That release did not look for new work: its guards went by confidence and by the likeness of texts. A decision follows
from the event that was folded last, so the format of that event says whose rules apply. A run that was parked in
mid-loop thus has its past judged as it was then, and the rest by the present rules.
"""

import json

from awp_celery.engine.simhash import simhash, similarity
from awp_celery.json_object import Json
from awp_celery.runlog.fold import Facts


def applies(facts: Facts) -> bool:
    """Whether what is being decided now was for that release to decide."""
    return facts.last.format == 1


def likeness(first: Json, second: Json) -> float:
    """The share of the bits in which the simhashes of two results agree. This must never change."""
    return similarity(_simhash_of(first), _simhash_of(second))


def _simhash_of(result: Json) -> int:
    shown = {name: value for name, value in result.items() if not name.startswith("_")}
    return simhash(json.dumps(shown, sort_keys=True, ensure_ascii=False))
