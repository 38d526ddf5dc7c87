"""Reads the counters that the scripts keep."""

import json
from collections import defaultdict
from dataclasses import dataclass

from awp_celery.store.connection import Connection

# A counter's values by their labels, of which the first is the workflow.
Counts = dict[tuple[str, ...], int]


@dataclass(frozen=True, slots=True)
class Tallied:
    """All the fleet's counters by name, and the upper bounds of the buckets of those that are histograms."""

    counts: defaultdict[str, Counts]
    bounds_ms: list[int]


class Tallies:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def read(self) -> Tallied:
        reply = self._connection.script("read_tallies", {})
        counts = defaultdict[str, Counts](dict)
        for name, value in sorted(reply.rows(2)):
            counter, *labels = json.loads(name)
            counts[counter][tuple(labels)] = int(value)
        return Tallied(counts, reply.value)
