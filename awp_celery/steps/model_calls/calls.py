"""Gets a question answered: from the journal, or else by tries that are each reserved, sent and recorded."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

from awp_celery.engine.kinship import STAND_IN
from awp_celery.llm.call import call
from awp_celery.llm.pictures import with_picture_data
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Picture, Reply
from awp_celery.runlog.event_data import CallDetails
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, cut_short, failure
from awp_celery.steps.model_calls import outages
from awp_celery.steps.model_calls.admission import admit
from awp_celery.steps.model_calls.ceiling import Ceiling, most_micro_usd
from awp_celery.steps.model_calls.choice import ModelChoice
from awp_celery.steps.model_calls.costs import Charge, charge_for, shortfall
from awp_celery.steps.model_calls.live import ArrivingText, shown_live
from awp_celery.steps.model_calls.losses import cut_prompt_warning, cut_reply_warning
from awp_celery.steps.model_calls.preparing import Try, prepare, tightened
from awp_celery.steps.model_calls.questions import Answered, Question, Questions
from awp_celery.steps.model_calls.records import CallRecord
from awp_celery.steps.model_calls.tries import Course, DeadEnd, next_try, patience_seconds
from awp_celery.store.journal import (
    AccountStopped,
    GaveUp,
    Recorded,
    Reserved,
    Sample,
    Unaffordable,
    verdict_id,
)
from awp_celery.store.leases import LeaseGone
from awp_celery.store.throttles import Backoff, CallTerms

# A call that times out must find that its step's time is up too.
_PAST_THE_DEADLINE_SECONDS = 0.001


class ModelCalls:
    """The model calls of one attempt at a step."""

    def __init__(self, attempt: Attempt, ceiling: Ceiling | None = None) -> None:
        """With a `ceiling`, the calls are held to that as well as to the run's budget."""
        self._attempt = attempt
        self._ceiling = ceiling
        self._questions = Questions(attempt.journal.records, attempt.lease)
        # By the name asked for: the fallback that has taken over for the rest of this attempt.
        self._taken_over_by: dict[str, str] = {}
        # How many of the attempt's warnings a record already holds.
        self._warnings_recorded = 0
        # The pictures that have been sent, by digest. Each later turn sends them again.
        self._pictures: dict[str, bytes] = {}

    def recorded(self, question_id: str, model: ModelChoice) -> Answered | None:
        """The journal's answer to a question, if it has one. Its warnings and its choice of model then hold again."""
        attempt = self._attempt
        answered = self._questions.answer_to(question_id)
        if answered is None:
            return None
        attempt.warnings += answered.record.get("warnings", ())
        self._warnings_recorded = len(attempt.warnings)
        if answered.record["attempt"] == attempt.lease.attempt:
            self._taken_over_by[model.name] = answered.record["model"]
        return answered

    def latest_try(self, question_id: str) -> CallRecord | None:
        return self._questions.latest_try(question_id)

    def is_where_an_attempt_ended(self, answered: Answered) -> bool:
        """Whether an earlier attempt got this reply, and no reply has been recorded since."""
        this_attempt = self._attempt.lease.attempt
        its_attempt = answered.record.get("attempt", this_attempt)
        return its_attempt != this_attempt and self._questions.latest_reply == answered.id

    def ask(self, model: ModelChoice, question: Question) -> Answered:
        """Give the question's answer, or raise StepFailure. The step may be parked before any try."""
        request = question.request
        if (request.top_p, request.reasoning_effort) != (model.top_p, model.reasoning_effort):
            request = replace(request, top_p=model.top_p, reasoning_effort=model.reasoning_effort)
            question = replace(question, request=request)
        try:
            answered = self._from_format1(model, question) or self._answer(model, question)
        except StepFailure as failed:
            self._note_unanswered(failed)
            raise
        # Code that gets its answer from another model has dealt with a provider's error.
        self._note_unanswered(None)
        return answered

    def _note_unanswered(self, failed: StepFailure | None) -> None:
        """Note why the latest question got no answer, or that it got one. A cap that was met earlier stands."""
        if failed and failed.outcome.blocks:
            self._attempt.blocked_calls += 1
        earlier = self._attempt.unanswered
        if not (earlier and earlier.outcome.met_cap):
            self._attempt.unanswered = failed

    def _from_format1(self, model: ModelChoice, question: Question) -> Answered | None:
        """The reply that a worker of format 1 got for this question before an upgrade, if there is one."""
        if question.relay:
            return None
        format1 = self._attempt.format1
        record = format1.reply_to([model.name, *model.fallbacks], question.request)
        if record and "lowered_to" in record:
            self._questions.note_cut_short(question.id, record["lowered_to"])
            return None
        if record is None and question.in_our_words and not self._questions.answer_to(question.id):
            record = format1.next_reply()
        if not record:
            return None
        return Answered(question.id, Reply.from_json(record["reply"]), record)

    def _answer(self, model: ModelChoice, question: Question) -> Answered:
        attempt = self._attempt
        models = self._models_to_ask(model)
        seed = f"{attempt.lease.run}|{question.id}"
        while True:
            if answered := self.recorded(question.id, model):
                return answered
            if question.relay and question.relay.is_under_way:
                raise _broken_off(self._questions.latest_try(question.id))
            plan = next_try(models, self._questions.setbacks(question.id), attempt.settings, seed)
            self._warn_of_fallbacks(plan.dead_ends, plan.course)
            if plan.course is None:
                raise _final_failure(plan.dead_ends)
            is_fallback = plan.course.model != model.name or attempt.lease.step.endswith(STAND_IN)
            current = prepare(attempt, self._questions, model, question, plan.course)
            self._try(current, plan.backoff, is_fallback=is_fallback)

    def _models_to_ask(self, model: ModelChoice) -> list[str]:
        """The model and its fallbacks in order, less those that this attempt has already fallen back from."""
        models = list(dict.fromkeys([model.name, *model.fallbacks]))
        first = self._taken_over_by.get(model.name, model.name)
        if first not in models:
            return models
        return models[models.index(first) :]

    def _warn_of_fallbacks(self, dead_ends: list[DeadEnd], course: Course | None) -> None:
        names = [each.model for each in dead_ends]
        if course:
            names.append(course.model)
        names = [name or os.environ.get("LLM_MODEL", "") for name in names]
        for dead_end, (left, taken) in zip(dead_ends, pairwise(names), strict=False):
            self._attempt.warn(f"Fell back from {left} to {taken}: {dead_end.error.message}")

    def _try(self, current: Try, backoff: Backoff | None, *, is_fallback: bool) -> None:
        """Make one try. If this returns, the try has a record."""
        attempt = self._attempt
        attempt.clock.end_replay()
        attempt.check_may_continue()
        attempt.move_if_draining()
        terms = CallTerms(
            accounts=outages.accounts_that_stop(current.target, is_fallback=is_fallback),
            backoff=backoff,
            patience_ms=round(patience_seconds(current.course, attempt.settings) * 1000),
        )
        # A tightened quote names no sample, but the try can still serve as one.
        sample = current.quote.sample
        with attempt.at_the_door():
            admission = admit(attempt, current, terms, self._ceiling)
            if isinstance(admission, Sample):
                current = tightened(attempt, current, admission)
                admission = admit(attempt, current, terms, self._ceiling)
        match admission:
            case Reserved(output_tokens, watch):
                attempt.calls_in_flight += 1
                try:
                    with shown_live(attempt, current.id, watch) as arriving:
                        self._send_and_record(current, output_tokens, sample, arriving)
                finally:
                    attempt.calls_in_flight -= 1
            case Recorded(record):
                self._questions.add(current.id, record)
            case Unaffordable() as refusal:
                raise cut_short(Reason.BUDGET_EXHAUSTED, shortfall(refusal))
            case AccountStopped(message):
                told = f"Nothing was sent, because an earlier call of this run was refused: {message}"
                self._give_up(current, ModelError("no_credit", told), is_outage=False)
            case GaveUp() as gave_up:
                error = outages.outlasted(
                    gave_up, self._last_error(current), current.course, attempt.settings
                )
                self._give_up(current, error, is_outage=True)

    def _last_error(self, current: Try) -> ModelError | None:
        """The latest error that this attempt has met on the try's question and course."""
        for setback in reversed(self._questions.setbacks(current.question.id)):
            if setback.course == current.course:
                return setback.error
        return None

    def _give_up(self, current: Try, error: ModelError, *, is_outage: bool) -> None:
        """Record an error for a try that was never sent."""
        record = self._questions.record_of(current.question, current.course, error)
        record["gave_up"] = True
        record["outage"] = is_outage
        self._questions.add(current.id, self._attempt.record(current.id, record))

    def _send_and_record(
        self, current: Try, output_tokens: int, sample: str | None, arriving: ArrivingText
    ) -> None:
        attempt = self._attempt
        target = current.target
        request = current.question.request
        started = time.monotonic()
        send = partial(self._send, target, current.question, output_tokens, arriving.add)
        answer = attempt.span.model_call(target, request, output_tokens, send) if attempt.span else send()
        took_ms = round((time.monotonic() - started) * 1000)

        charge = charge_for(answer, took_ms, current.quote, current.price)
        details = CallDetails(ms=took_ms, trace=current.id)
        if isinstance(answer, ModelError):
            details["error"] = answer.kind
        if charge.is_blip:
            details["estimated"] = True
            details["cost_estimated"] = True
        record = self._record_of(current, answer, output_tokens, charge)
        stored = attempt.tagged(record)
        failing_since = self._questions.failing_since(current.question.id, current.course.model)
        health = outages.health_after(answer, target, current.course, failing_since, attempt.settings)
        if charge.is_blip:
            health = replace(health, is_blip=True)
        if "lesson" in record:  # An account that can pay for a lower cap is not stopped.
            health = replace(health, stops=())
        is_measured = isinstance(answer, Reply) and answer.usage is not None
        measured_sample = sample if is_measured else None

        verdict = attempt.store.finish_call(
            current.id, stored, charge.spent, details, health, measured_sample, arriving.note_watched
        )
        arriving.stands = isinstance(answer, Reply) and "lowered_to" not in record
        attempt.transcript.add(current.id, request.messages, record)
        self._questions.add(current.id, stored)
        if self._ceiling:
            self._ceiling.book(current.id, record["tokens"], record["micro_usd"])
        if verdict:
            attempt.journal.records[verdict_id(current.id)] = dict(verdict)
            if verdict["outage"]:
                attempt.clock.forgive(took_ms)
            attempt.check_may_continue()

    def _record_of(
        self, current: Try, answer: Reply | ModelError, output_tokens: int, charge: Charge
    ) -> CallRecord:
        """The record of a try that was sent with `output_tokens` as its output cap."""
        attempt = self._attempt
        quote = current.quote
        record = self._questions.record_of(current.question, current.course, answer)
        if charge.spent is None:
            record["tokens"] = quote.input_tokens + output_tokens
        else:
            record["tokens"] = charge.spent.get("tokens", 0)
        if relay := current.question.relay:
            most = most_micro_usd(quote, output_tokens)
            record["micro_usd"] = most if charge.spent is None else charge.spent.get("micro_usd", 0)
            if relay.answer:
                relayed = relay.answer.to_json()
                record["relayed"] = attempt.redact(relayed) if relay.answer.is_error else relayed
        if lesson := current.fit.learn_from(answer, output_tokens):
            record["lesson"] = lesson
        if isinstance(answer, Reply):
            could_have_had_more = bool(lesson) or output_tokens < quote.output_tokens
            if answer.ending == "length" and could_have_had_more:
                record["lowered_to"] = output_tokens
            elif new_warnings := self._warnings_up_to(current, answer, output_tokens):
                # A step that resumes skips the calls that gave these.
                record["warnings"] = attempt.redact(new_warnings)
        record["sent"] = attempt.transcript.entry(current.question.request.messages)
        if masked := attempt.transcript.masked(record):
            record["masked"] = masked
        return record

    def _warnings_up_to(self, current: Try, reply: Reply, output_tokens: int) -> list[str]:
        """The warnings that no record holds yet, with those for what this reply has lost."""
        step = self._attempt.spec.name
        target = current.target
        warnings = [
            *self._attempt.warnings[self._warnings_recorded :],
            cut_prompt_warning(step, target, current.question.request, reply),
        ]
        if not current.fit.is_as_given:  # A library that chose the cap is told by the reply itself.
            met_context = current.fit.met_context
            warnings.append(
                cut_reply_warning(step, target.model, reply, output_tokens, met_context=met_context)
            )
        return [warning for warning in dict.fromkeys(warnings) if warning]

    def _picture_data(self, picture: Picture) -> bytes:
        digest = picture["digest"]
        if digest is None:
            return self._attempt.workflow.bundle.files[picture["path"]]
        if digest not in self._pictures:
            self._pictures[digest] = self._attempt.files.content(digest)
        return self._pictures[digest]

    def _send(
        self, target: Route, question: Question, output_tokens: int, on_text: Callable[[str], None]
    ) -> Reply | ModelError:
        attempt = self._attempt
        timeout = max(attempt.clock.seconds_left, 0) + _PAST_THE_DEADLINE_SECONDS
        request = question.request
        send: Callable[..., Reply]
        if question.relay:
            send = partial(question.relay.send, target, output_tokens, request.max_price)
        else:
            with_pictures = with_picture_data(request, self._picture_data)
            send = partial(call, target, with_pictures, max_output_tokens=output_tokens, warn=attempt.warn)
        try:
            with attempt.letting_others_work():
                return send(
                    timeout=timeout,
                    interrupt=attempt.interrupt,
                    limits=attempt.settings.limits,
                    on_text=on_text,
                )
        except ModelError as error:
            if attempt.interrupt.fired:
                raise LeaseGone from None
            return error


def _final_failure(dead_ends: list[DeadEnd]) -> StepFailure:
    """The step's failure once no model is left. If any was left for a cause that a person must mend, that leads."""
    last = dead_ends[-1]
    if blocking := [each for each in dead_ends if each.blocks]:
        message = blocking[-1].error.message
        if blocking[-1] is not last:
            message += f" Its fallback failed too: {last.error.message}"
        return cut_short(Reason.PROVIDER_ERROR, message)
    return failure(Reason.PROVIDER_ERROR, last.error.message, _error_class(last.error), resumes=True)


def _broken_off(record: CallRecord | None) -> StepFailure:
    """The failure of a reply that did not end well, after a part of it had been streamed to a library."""
    if record and "error" in record:
        error = ModelError.from_json(record["error"])
        return failure(Reason.PROVIDER_ERROR, error.message, _error_class(error), resumes=True)
    return cut_short(
        Reason.BUDGET_EXHAUSTED, "Its reply was cut off, since the budget could pay for no more of it."
    )


def _error_class(error: ModelError) -> str | None:
    """AWP's name for the kind of error, which the retry policy goes by, or None if no retry can help."""
    if not error.retryable:
        return None
    return error.kind if error.kind in ("rate_limit", "timeout") else "server_error"
