"""Reads the counters that the scripts keep, and the lengths of Celery's queues."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key

# kombu keeps a list for each priority.
_PRIORITY_SUFFIXES = ("", *(f"\x06\x16{priority}" for priority in range(1, 10)))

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

    def queue_depths(self, also: Iterable[str]) -> dict[str, int]:
        """Of every queue that a step was ever sent to, and of those in `also`."""

        def fetch() -> dict[str, int]:
            server = self._connection.redis
            used = cast(set[bytes], server.smembers(key("queues")))
            queues = sorted({*also, *(name.decode() for name in used)})
            asked = server.pipeline(transaction=False)
            for queue in queues:
                for suffix in _PRIORITY_SUFFIXES:
                    asked.llen(queue + suffix)
            lengths = iter(asked.execute())
            return {queue: sum(next(lengths) for _ in _PRIORITY_SUFFIXES) for queue in queues}

        return self._connection.do(fetch)
