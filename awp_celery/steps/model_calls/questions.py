"""What a step's journal holds about its model calls: each question, and the tries at it. Nothing here does I/O."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import field, replace
from typing import Protocol, cast

from awp_celery.json_object import Json
from awp_celery.llm.bounds import prompt_bound
from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.types import ChatMessage, ModelError, Reply, Request, Usage
from awp_celery.read_only import read_only
from awp_celery.steps.model_calls.lessons import of_the_model
from awp_celery.steps.model_calls.records import CallRecord, Lesson, Progress, as_call_record
from awp_celery.steps.model_calls.relay import Relay
from awp_celery.steps.model_calls.tries import Course, Setback
from awp_celery.store.journal import Verdict, verdict_id
from awp_celery.store.leases import Lease

# A try's id is its question's id, this, and the try's number.
_TRY = "|try"


@read_only
class Answered:
    """The reply that answers a question, with the id and the record of the try that got it."""

    id: str
    reply: Reply
    record: CallRecord


class Shortener(Protocol):
    """Makes room in a conversation that has outgrown its model."""

    def can_shorten(self, messages: Sequence[ChatMessage]) -> bool: ...

    def shorten(self, messages: Sequence[ChatMessage], excess: int, size: int) -> list[ChatMessage]:
        """Take at least `excess` bytes out of messages that have `size`, or as many as can be."""


@read_only
class Question:
    """One request to a model, under an id that its caller can make again in a replay."""

    id: str
    request: Request
    # Whether we worded any of it, in which case a later release may word it differently.
    in_our_words: bool = False
    # The turn that this one follows, with how many messages it sent. Its usage tightens the reservation.
    follows: tuple[Answered, int] | None = None
    # This is recorded with the reply.
    progress: Progress = field(default_factory=Progress)
    # Without this, the messages are sent as they are or not at all.
    shortener: Shortener | None = None
    # With this, a library's own body is sent, and `request` only shows it.
    relay: Relay | None = None

    def input_bound(self, model: str, facts: ModelFacts) -> int:
        """The most input tokens that this model can bill for it."""
        if self.relay:
            return self.relay.input_bound(facts)
        return prompt_bound(self.request, self.previous_turn(model), facts)

    def with_messages(self, messages: Sequence[ChatMessage]) -> "Question":
        """The same question in other words. What the turn before was billed then says nothing of it."""
        return replace(self, request=replace(self.request, messages=tuple(messages)), follows=None)

    def previous_turn(self, model: str) -> tuple[int, Usage] | None:
        """The message count and the usage of the turn that this one follows.

        It is None unless that turn went to the same model, since another counts tokens its own way.
        """
        if self.follows is None:
            return None
        answered, count = self.follows
        usage = answered.reply.usage
        if usage and answered.record.get("model") == model:
            return count, usage
        return None


class Questions:
    """An index of the tries in a step's journal, by question."""

    def __init__(self, records: dict[str, Json], lease: Lease) -> None:
        self._records = records
        self._lease = lease
        self._try_ids: dict[str, list[str]] = defaultdict(list)
        self._cut_short_at: dict[str, int] = defaultdict(int)
        self._with_lessons: list[CallRecord] = []
        # The id of the last try that answered a question.
        self.latest_reply: str | None = None
        self.tokens_used = 0
        for try_id, stored in list(records.items()):
            if "question" in stored:
                self.add(try_id, stored)

    def add(self, try_id: str, stored: Json) -> None:
        """Take in a try whose record is in Redis, and put it in the step's copy of the journal too."""
        self._records[try_id] = stored
        record = as_call_record(stored)
        self._try_ids[record["question"]].append(try_id)
        self.tokens_used += record.get("tokens", 0)
        if "lesson" in record:
            self._with_lessons.append(record)
        if "lowered_to" in record:
            self.note_cut_short(record["question"], record["lowered_to"])
        elif "reply" in record:
            self.latest_reply = try_id

    def record_of(self, question: Question, course: Course, answer: Reply | ModelError) -> CallRecord:
        """Begin the record of a try that ended with this answer."""
        record: CallRecord = {"question": question.id, "attempt": self._lease.attempt, "model": course.model}
        if isinstance(answer, ModelError):
            record["error"] = answer.to_json()
            record["patient"] = course.patient
        else:
            record["reply"] = answer.to_json()
            record["progress"] = question.progress
        return record

    def next_try_id(self, question_id: str) -> str:
        numbers = [int(try_id.rpartition(_TRY)[2]) for try_id in self._try_ids[question_id]]
        number = max(numbers, default=0) + 1
        return f"{question_id}{_TRY}{number}"

    def answer_to(self, question_id: str) -> Answered | None:
        """The question's first reply that had all the room it can get, if it has one."""
        for try_id in self._try_ids.get(question_id, ()):
            record = as_call_record(self._records[try_id])
            if "reply" in record and "lowered_to" not in record:
                return Answered(try_id, Reply.from_json(record["reply"]), record)
        return None

    def latest_try(self, question_id: str) -> CallRecord | None:
        try_ids = self._try_ids.get(question_id)
        return as_call_record(self._records[try_ids[-1]]) if try_ids else None

    def note_cut_short(self, question_id: str, output_tokens: int) -> None:
        self._cut_short_at[question_id] = max(self._cut_short_at[question_id], output_tokens)

    def cut_short_at(self, question_id: str) -> int:
        """The highest output cap that a reply ran into and that did not answer the question, or 0."""
        return self._cut_short_at[question_id]

    def lessons(self, question_id: str, model: str) -> Iterator[Lesson]:
        """What the step's tries have shown that holds for this question to this model."""
        for record in self._with_lessons:
            lesson = record["lesson"]
            # Before a later attempt, an operator may have given the server a larger context.
            still_holds = record["attempt"] == self._lease.attempt or "thinks" in lesson
            if record["model"] == model and still_holds:
                yield lesson if record["question"] == question_id else of_the_model(lesson)

    def setbacks(self, question_id: str) -> list[Setback]:
        """The tries at the question that this attempt has made without getting a reply, in order."""
        errors = self._errors(question_id)
        return [setback for attempt, setback in errors if attempt == self._lease.attempt]

    def failing_since(self, question_id: str, model: str) -> int | None:
        """When the question first found the model unavailable. Only a `retry` of the run starts that anew."""
        # An attempt's name begins with the number of the event that scheduled its step.
        this_scheduling = f"{self._lease.scheduled_seq}."
        times = []
        for attempt, setback in self._errors(question_id):
            found_it_unavailable = setback.course.model == model and setback.error.unavailable
            if found_it_unavailable and attempt.startswith(this_scheduling):
                times.append(setback.at_ms)
        return min(times, default=None)

    def _errors(self, question_id: str) -> list[tuple[str, Setback]]:
        """Every try at the question that gave no reply, each with the name of the attempt that made it."""
        errors = []
        for try_id in self._try_ids[question_id]:
            record = as_call_record(self._records[try_id])
            if "error" not in record or "lesson" in record:
                continue
            verdict = self._verdict_on(try_id, record)
            setback = Setback(
                Course(record["model"], record["patient"]),
                ModelError.from_json(record["error"]),
                is_outage=verdict["outage"],
                at_ms=verdict["at"],
                gave_up=record.get("gave_up", False),
            )
            errors.append((record["attempt"], setback))
        return errors

    def _verdict_on(self, try_id: str, record: CallRecord) -> Verdict:
        stored = self._records.get(verdict_id(try_id))
        if stored is None:  # A try that sent nothing says for itself whether an outage was the cause.
            return Verdict(outage=record.get("outage", False), at=0)
        return cast(Verdict, stored)
