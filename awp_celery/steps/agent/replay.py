"""Watches a workflow's own code run again from the top, and notices when it asks something new.

Every record notes which call of the code it served. A replay should make those calls again before it makes a new
one. If it does not, each later replay would buy its calls again too, so the step stops giving up its slot.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile

from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import encodable
from awp_celery.sandbox.scratch import without_scratch_folders
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import cut_short

_SHOWN_BEFORE, _SHOWN_AFTER = 30, 30
_KEPT_CHARS = 2000
_MOST_ABANDONED_WAITS = 2


class Replay:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        # By the id of a call that the code has not made again yet: the ids of its records.
        self._expected: dict[str, list[str]] = {}
        for record_id, record in attempt.journal.records.items():
            if "code_call" in record:
                self._expected.setdefault(record["code_call"]["id"], []).append(record_id)
        self._has_threads = False
        self._first_new: list[str] | None = None
        lease = attempt.lease
        if lease.worked_ms or lease.recorded_calls:
            attempt.clock.begin_replay()

    def note_threads(self, count: int) -> None:
        self._has_threads |= count > 1

    @contextmanager
    def model_call(self, identity: object, texts: Sequence[str]) -> Iterator[None]:
        with self._serving({"id": self._attempt.call_id("code", identity)}, texts):
            yield

    @contextmanager
    def tool_call(self, name: str, arguments: Json) -> Iterator[None]:
        text = f"{name} {json.dumps(arguments, ensure_ascii=False, sort_keys=True)}"
        # A tool's record has no messages to compare with, so the note carries its text.
        kept = encodable(self._attempt.redact(text)[:_KEPT_CHARS])
        with self._serving({"id": self._attempt.call_id("code", name, arguments), "text": kept}, [kept]):
            yield

    def finish(self) -> None:
        """Threads may ask in another order each time, so only the end shows whether they left a call out."""
        if self._first_new is not None and self._expected:
            self._warn()

    @contextmanager
    def _serving(self, call: Json, texts: Sequence[str]) -> Iterator[None]:
        attempt = self._attempt
        attempt.clock.note_replayed_call()
        is_new = self._expected.pop(call["id"], None) is None
        if is_new and self._expected and not attempt.diverged:
            attempt.diverged, self._first_new = True, attempt.redact(list(texts))
            if not self._has_threads:
                self._warn()
        if is_new and not self._has_threads and self._abandoned_waits() >= _MOST_ABANDONED_WAITS:
            raise cut_short(
                Reason.REPLAY_DIVERGED,
                "Its code asks for something else each time it comes back from a wait, so it would never end. "
                "Keep the time and random values out of prompts and tool arguments, and fork from this step.",
            )
        attempt.code_call = call
        try:
            yield
        finally:
            attempt.code_call = None

    def _abandoned_waits(self) -> int:
        """How many earlier calls waited for a person or an agent, and were neither answered nor made again."""
        records = self._attempt.journal.records
        last_records = (records[record_ids[-1]] for record_ids in self._expected.values())
        return sum("waits" in record for record in last_records)

    def _warn(self) -> None:
        attempt = self._attempt
        assert self._first_new is not None
        # A piece of a private value could not be masked.
        difference = first_difference(self._first_expected(), self._first_new, quote=not attempt.run.private)
        self._first_new = None
        self._attempt.warn_at_once(
            "diverged",
            f"The code of {attempt.spec.name} asked something new when it was replayed, so a call that it had "
            f"made before could not be answered from the journal: {difference}. It now keeps its slot while it waits "
            "for a provider or a throttle. Keep the time and random values out of prompts and tool arguments.",
        )

    def _first_expected(self) -> list[str]:
        records = self._attempt.journal.records
        for record_id in next(iter(self._expected.values())):
            record = records[record_id]
            if "text" in record["code_call"]:
                return [record["code_call"]["text"]]
            if messages := self._attempt.transcript.sent_by(record_id, record):
                return [message["content"] for message in messages]
        return []


def first_difference(earlier: Sequence[str], new: Sequence[str], *, quote: bool) -> str:
    pairs = [
        (number, without_scratch_folders(was), without_scratch_folders(now))
        for number, (was, now) in enumerate(zip(earlier, new, strict=False), 1)
    ]
    differing = [(number, was, now) for number, was, now in pairs if was != now]
    if not differing:
        return "its model, its options or its number of messages differ"
    # We add our own rules to the end of a system prompt, so that is the last place to suspect.
    number, was, now = min(differing, key=lambda each: each[1].startswith(each[2]))
    position = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(was, now, strict=False)))
    place = f"message {number}" if len(new) > 1 else "it"
    if not quote:
        return f"{place} differs from character {position + 1}"
    shown = slice(max(0, position - _SHOWN_BEFORE), position + _SHOWN_AFTER)
    return f"{place} has {now[shown]!r} where it had {was[shown]!r}"
