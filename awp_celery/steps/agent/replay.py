"""Watches a workflow's own code run again from the top, and notices when it asks something new.

Every record notes which call of the code it served. A replay should make those calls again before it makes a new
one. If it does not, each later replay would buy its calls again too, so the step stops giving up its slot.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from awp_celery.json_object import Json
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import encodable
from awp_celery.scratch_names import without_scratch_folders
from awp_celery.steps.attempt import Attempt, CodeCall
from awp_celery.steps.failures import cut_short

# A warning quotes this many characters on each side of the place where two texts begin to differ.
_SHOWN_AROUND_CHARS = 30
# How much of a tool call's text is kept, to compare with what a replay asks.
_KEPT_CHARS = 2000
_MOST_ABANDONED_WAITS = 2


class Replay:
    """Compares the calls that the code makes under this lease with those that it made under earlier ones."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        # For each call that the code has not made again yet, the ids of its records.
        self._expected: dict[str, list[str]] = {}
        for record_id, record in attempt.journal.records.items():
            if "code_call" in record and not self._is_skipped(record["code_call"]):
                self._expected.setdefault(record["code_call"]["id"], []).append(record_id)
        self._has_threads = False
        # The texts of the first call that was new while others were still expected, until a warning has told of it.
        self._first_new: list[str] | None = None
        if attempt.lease.worked_ms or attempt.lease.recorded_calls:
            attempt.clock.begin_replay()

    def _is_skipped(self, call: CodeCall) -> bool:
        return any(once_id in self._attempt.journal.records for once_id in call.get("within", ()))

    def note_threads(self, count: int) -> None:
        if count > 1:
            self._has_threads = True

    @contextmanager
    def model_call(self, identity: object, texts: Sequence[str]) -> Iterator[None]:
        """Serve one of the code's calls of a model inside this block. `texts` are the messages that it sends."""
        call = CodeCall(id=self._attempt.call_id("code", identity))
        with self._serving(call, texts):
            yield

    @contextmanager
    def library_call(self, call_id: str, texts: Sequence[str]) -> Iterator[None]:
        """Serve a call that came to the metered endpoint. Any library may make its calls side by side."""
        self._has_threads = True
        with self._serving(CodeCall(id=call_id), texts):
            yield

    @contextmanager
    def tool_call(self, name: str, arguments: Json) -> Iterator[None]:
        """Serve one of the code's calls of a tool inside this block."""
        text = f"{name} {json.dumps(arguments, ensure_ascii=False, sort_keys=True)}"
        # A tool's record has no messages to compare with, so the note carries its text.
        kept = encodable(self._attempt.redact(text)[:_KEPT_CHARS])
        call = CodeCall(id=self._attempt.call_id("code", name, arguments), text=kept)
        with self._serving(call, [kept]):
            yield

    def finish(self) -> None:
        """Warn if the code has ended without making a call again, and no warning has said so yet.

        Threads may ask in another order each time, so only the end shows whether they left a call out.
        """
        if self._first_new is not None and self._expected:
            self._warn()

    @contextmanager
    def _serving(self, call: CodeCall, texts: Sequence[str]) -> Iterator[None]:
        attempt = self._attempt
        attempt.clock.note_replayed_call()
        if call["id"] in self._expected:
            del self._expected[call["id"]]
        else:
            self._note_new_call(texts)
        if attempt.open_once_calls:
            call["within"] = list(attempt.open_once_calls)
        attempt.code_call = call
        try:
            yield
        finally:
            attempt.code_call = None

    def _note_new_call(self, texts: Sequence[str]) -> None:
        """Mark the attempt as diverged if a recorded call should have come first. Fail it if it would never end."""
        attempt = self._attempt
        if self._expected and not attempt.diverged:
            self._first_new = attempt.redact(list(texts))
            attempt.diverged = True
            if not self._has_threads:
                self._warn()
        if not self._has_threads and self._abandoned_waits() >= _MOST_ABANDONED_WAITS:
            raise cut_short(
                Reason.REPLAY_DIVERGED,
                "Its code asks for something else each time it comes back from a wait, so it would never end. "
                "Keep the time and random values out of prompts and tool arguments, and fork from this step.",
            )

    def _abandoned_waits(self) -> int:
        """How many earlier calls waited for a person or an agent, and were neither answered nor made again."""
        records = self._attempt.journal.records
        last_records = (records[record_ids[-1]] for record_ids in self._expected.values())
        return sum("waits" in record for record in last_records)

    def _warn(self) -> None:
        attempt = self._attempt
        assert self._first_new is not None
        # A quote may hold a piece of a private value, and a piece could not be masked.
        may_quote = not attempt.run.private
        difference = first_difference(self._first_expected(), self._first_new, quote=may_quote)
        self._first_new = None
        attempt.warn_at_once(
            "diverged",
            f"The code of {attempt.spec.name} asked something new when it was replayed, so a call that it had "
            f"made before could not be answered from the journal: {difference}. It now keeps its slot while it waits "
            "for a provider or a throttle. Keep the time and random values out of prompts and tool arguments.",
        )

    def _first_expected(self) -> list[str]:
        """The texts of the earliest call that the code has not made again, or none if they were lost."""
        records = self._attempt.journal.records
        record_ids = next(iter(self._expected.values()))
        for record_id in record_ids:
            record = records[record_id]
            call: CodeCall = record["code_call"]
            if "text" in call:
                return [call["text"]]
            if messages := self._attempt.transcript.sent_by(record_id, record):
                return [message["content"] for message in messages]
        return []


class _Change(NamedTuple):
    """A text that differs between a recorded call and a new one."""

    # Its place among the call's messages, from 1.
    number: int
    was: str
    now: str


def first_difference(earlier: Sequence[str], new: Sequence[str], *, quote: bool) -> str:
    """Say, as a clause for a warning, where the texts of a new call first differ from those of an earlier one."""
    changes = _changes(earlier, new)
    if not changes:
        return "its model, its options or its number of messages differ"
    # We add our own rules to the end of a system prompt, so a text that only lacks its end is the last to suspect.
    suspects = [change for change in changes if not change.was.startswith(change.now)]
    number, was, now = (suspects or changes)[0]
    position = _shared_length(was, now)
    place = f"message {number}" if len(new) > 1 else "it"
    if not quote:
        return f"{place} differs from character {position + 1}"
    shown = slice(max(0, position - _SHOWN_AROUND_CHARS), position + _SHOWN_AROUND_CHARS)
    return f"{place} has {now[shown]!r} where it had {was[shown]!r}"


def _changes(earlier: Sequence[str], new: Sequence[str]) -> list[_Change]:
    changes = []
    for number, (was, now) in enumerate(zip(earlier, new, strict=False), 1):
        change = _Change(number, without_scratch_folders(was), without_scratch_folders(now))
        if change.was != change.now:
            changes.append(change)
    return changes


def _shared_length(first: str, second: str) -> int:
    """The number of characters that two texts have in common at their start."""
    for position, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            return position
    return min(len(first), len(second))
