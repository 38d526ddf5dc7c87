"""What a step's journal holds about its model calls: each question, and the tries at it. It does no I/O."""

from collections import defaultdict
from dataclasses import dataclass, field

from awp_celery.json_object import Json
from awp_celery.llm.types import ModelError, Reply, Request, Usage
from awp_celery.steps.model_calls.tries import Course, Setback
from awp_celery.store.journal import verdict_id
from awp_celery.store.leases import Lease

_TRY = "|try"


@dataclass(frozen=True, slots=True)
class Answered:
    id: str
    reply: Reply
    record: Json


@dataclass(frozen=True, slots=True)
class Question:
    id: str
    request: Request
    # Whether we worded any of it, in which case a later release may word it differently.
    in_our_words: bool = False
    # The turn that this one follows, with how many messages it sent. Its usage tightens the reservation.
    follows: tuple[Answered, int] | None = None
    # What its caller needs in order to resume from the reply. It is recorded with it.
    progress: Json = field(default_factory=dict)

    def previous_turn(self, model: str) -> tuple[int, Usage] | None:
        """None unless that turn went to the same model, since another counts tokens its own way."""
        if self.follows is None:
            return None
        answered, count = self.follows
        usage = answered.reply.usage
        return (count, usage) if usage and answered.record.get("model") == model else None


class Questions:
    def __init__(self, records: dict[str, Json], lease: Lease) -> None:
        self._records = records
        self._lease = lease
        self._try_ids: dict[str, list[str]] = defaultdict(list)
        self._cut_short_at: dict[str, int] = defaultdict(int)
        self.latest_reply: str | None = None
        self.tokens_used = 0
        for try_id, record in list(records.items()):
            if "question" in record:
                self.add(try_id, record)

    def add(self, try_id: str, record: Json) -> None:
        self._records[try_id] = record
        self._try_ids[record["question"]].append(try_id)
        self.tokens_used += record.get("tokens", 0)
        if "lowered_to" in record:
            self.note_cut_short(record["question"], record["lowered_to"])
        elif "reply" in record:
            self.latest_reply = try_id

    def record_of(self, question: Question, course: Course, answer: Reply | ModelError) -> Json:
        record: Json = {"question": question.id, "attempt": self._lease.attempt, "model": course.model}
        if isinstance(answer, ModelError):
            return {**record, "error": answer.to_json(), "patient": course.patient}
        return {**record, "reply": answer.to_json(), "progress": question.progress}

    def next_try_id(self, question_id: str) -> str:
        numbers = [int(try_id.rpartition(_TRY)[2]) for try_id in self._try_ids[question_id]]
        return f"{question_id}{_TRY}{max(numbers, default=0) + 1}"

    def answer_to(self, question_id: str) -> Answered | None:
        for try_id in self._try_ids.get(question_id, ()):
            record = self._records[try_id]
            if "reply" in record and "lowered_to" not in record:
                return Answered(try_id, Reply.from_json(record["reply"]), record)
        return None

    def note_cut_short(self, question_id: str, output_tokens: int) -> None:
        self._cut_short_at[question_id] = max(self._cut_short_at[question_id], output_tokens)

    def cut_short_at(self, question_id: str) -> int:
        """The highest output cap that the budget had lowered and a reply ran into, or 0."""
        return self._cut_short_at[question_id]

    def setbacks(self, question_id: str) -> list[Setback]:
        """Those of this attempt."""
        errors = self._errors(question_id)
        return [setback for attempt, setback in errors if attempt == self._lease.attempt]

    def failing_since(self, question_id: str, model: str) -> int | None:
        """When the question first found the model unavailable. Only a `retry` of the run starts that anew."""
        scheduling = f"{self._lease.scheduled_seq}."
        times = [
            setback.at_ms
            for attempt, setback in self._errors(question_id)
            if attempt.startswith(scheduling) and setback.course.model == model and setback.error.unavailable
        ]
        return min(times, default=None)

    def _errors(self, question_id: str) -> list[tuple[str, Setback]]:
        errors = []
        for try_id in self._try_ids[question_id]:
            record = self._records[try_id]
            if "error" not in record:
                continue
            verdict = self._records.get(verdict_id(try_id), record)
            setback = Setback(
                Course(record["model"], record["patient"]),
                ModelError.from_json(record["error"]),
                is_outage=verdict.get("outage", False),
                at_ms=verdict.get("at", 0),
                gave_up=record.get("gave_up", False),
            )
            errors.append((record["attempt"], setback))
        return errors
