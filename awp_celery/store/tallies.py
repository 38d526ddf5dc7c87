"""Reads the counters that the scripts keep."""

import json
from collections import defaultdict
from dataclasses import dataclass

from awp_celery.store.connection import Connection

Counts = dict[tuple[str, ...], int]


@dataclass(frozen=True, slots=True)
class Tallied:
    counts: defaultdict[str, Counts]  # by name, then by labels
    bounds_ms: list[int]


class Tallies:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def read(self) -> Tallied:
        reply = self._connection.script("read_tallies", {})
        counts = defaultdict[str, Counts](dict)
        for name, value in sorted(zip(reply.entries[::2], reply.entries[1::2], strict=True)):
            counter, *labels = json.loads(name)
            counts[counter][tuple(labels)] = int(value)
        return Tallied(counts, reply.value)
