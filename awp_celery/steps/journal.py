"""A step's records: how its calls are named, and what its present generation has recorded.

The records are read from Redis once, when a step resumes. Nobody else can add one while we hold the lease, so a
call that is not among them is new.
"""

import hashlib
import json
from collections import defaultdict
from typing import Any

from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.read_only import as_dict
from awp_celery.scratch_names import without_scratch_folders
from awp_celery.store.step_store import StepStore

# A record with one of these keys holds work that was paid for or has acted.
_ANSWER_KEYS = frozenset({"reply", "envelope", "text", "begun"})
_ENCODER = json.JSONEncoder(sort_keys=True, default=as_dict)


def digest_of(*identity: Any) -> str:
    """A digest for use in stored ids. The same identity must give the same digest in every release."""
    text = without_scratch_folders(_ENCODER.encode(identity))
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class StepJournal:
    def __init__(self, store: StepStore) -> None:
        self._store = store
        self._lease = store.lease
        self.prefix = f"{self._lease.step}|{self._lease.generation}|"
        self._numbers: defaultdict[str, int] = defaultdict(int)

    @cached_property
    def records(self) -> dict[str, Json]:
        """The records of the present generation, by call id and in the order they were made."""
        if not self._lease.recorded_calls:
            return {}
        return self._store.records_of_generation()

    def call_id(self, *identity: Any) -> str:
        """The id of the next call with this identity.

        Only equal calls are numbered, so threads in agent.py may make different ones in any order.
        """
        digest = digest_of(*identity)
        self._numbers[digest] += 1
        return f"{self.prefix}{digest}.{self._numbers[digest]}"

    def pass_over(self, call_id: str) -> None:
        """Count a call that a resumed step does not go through again, so that the next equal one is new."""
        digest, _, number = call_id.removeprefix(self.prefix).partition(".")
        self._numbers[digest] = max(self._numbers[digest], int(number))

    def count_answers(self) -> int:
        """How many of the records hold work that was paid for or has acted."""
        return sum(not _ANSWER_KEYS.isdisjoint(record) for record in self.records.values())
