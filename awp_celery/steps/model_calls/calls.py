"""The one path to a model: journal, reserve, send, record, and wait to try again.

A *question* is one request, under an id that its caller chooses. Each try at it has a record: a reply, or an error.
A reply answers the question for good. Errors count only against the attempt that met them.
"""

import os
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from awp_celery.engine.kinship import STAND_IN
from awp_celery.json_object import Json
from awp_celery.llm.bounds import bound_from_sample, prompt_bound
from awp_celery.llm.call import call
from awp_celery.llm.prices import Price
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import ModelError, Reply, Request
from awp_celery.runlog import kinds
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, cut_short, failure
from awp_celery.steps.model_calls import outages
from awp_celery.steps.model_calls.costs import Charge, charge_for, price_for, sample_name, shortfall
from awp_celery.steps.model_calls.questions import Answered, Question, Questions
from awp_celery.steps.model_calls.tries import Course, DeadEnd, next_try, patience_seconds
from awp_celery.steps.throttles import model_limiters
from awp_celery.store.journal import (
    AccountStopped,
    Admission,
    GaveUp,
    Quote,
    Recorded,
    Reserved,
    Sample,
    Staying,
    Unaffordable,
    verdict_id,
)
from awp_celery.store.leases import LeaseGone
from awp_celery.store.throttles import Backoff, Terms

# A reply capped below this is rarely worth paying for.
_LEAST_OUTPUT_TOKENS = 64
# A step's own code is slow to replay, so it spends a wait of up to this long in place.
_SHORT_WAIT_MS = 2000


@dataclass(frozen=True, slots=True)
class ModelChoice:
    name: str = ""  # empty: the worker's LLM_MODEL
    provider: str | None = None
    max_tokens: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    reasoning_effort: str | None = None
    fallbacks: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Try:
    id: str
    question: Question
    course: Course
    target: Route
    quote: Quote
    price: Price | None


class ModelCalls:
    """The model calls of one attempt at a step."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._questions = Questions(attempt.journal.records, attempt.lease)
        # By the name asked for: the fallback that has taken over for the rest of this attempt.
        self._taken_over_by: dict[str, str] = {}
        self._warnings_recorded = 0

    def recorded(self, question_id: str, model: ModelChoice) -> Answered | None:
        answered = self._questions.answer_to(question_id)
        if answered is None:
            return None
        self._attempt.warnings += answered.record.get("warnings", ())
        self._warnings_recorded = len(self._attempt.warnings)
        if answered.record["attempt"] == self._attempt.lease.attempt:
            self._taken_over_by[model.name] = answered.record["model"]
        return answered

    def is_where_an_attempt_ended(self, answered: Answered) -> bool:
        """Whether an earlier attempt got this reply, and no reply has been recorded since."""
        is_earlier = (
            answered.record.get("attempt", self._attempt.lease.attempt) != self._attempt.lease.attempt
        )
        return is_earlier and self._questions.latest_reply == answered.id

    def ask(self, model: ModelChoice, question: Question) -> Answered:
        attempt = self._attempt
        request = replace(question.request, top_p=model.top_p, reasoning_effort=model.reasoning_effort)
        question = replace(question, request=request)
        try:
            answered = self._from_format1(model, question) or self._answer(model, question)
        except StepFailure as failed:
            if not (attempt.unanswered and attempt.unanswered.outcome.met_cap):
                attempt.unanswered = failed
            raise
        # Code that gets its answer from another model has dealt with a provider's error. A spent cap stands.
        if attempt.unanswered and not attempt.unanswered.outcome.met_cap:
            attempt.unanswered = None
        return answered

    def _from_format1(self, model: ModelChoice, question: Question) -> Answered | None:
        format1 = self._attempt.format1
        record = format1.reply_to([model.name, *model.fallbacks], question.request)
        if record and "lowered_to" in record:
            self._questions.note_cut_short(question.id, record["lowered_to"])
            return None
        if record is None and question.in_our_words and not self._questions.answer_to(question.id):
            record = format1.next_reply()
        return Answered(question.id, Reply.from_json(record["reply"]), record) if record else None

    def _answer(self, model: ModelChoice, question: Question) -> Answered:
        attempt = self._attempt
        models = list(dict.fromkeys([model.name, *model.fallbacks]))
        if (fallback := self._taken_over_by.get(model.name)) in models:
            models = models[models.index(fallback or "") :]
        while not (answered := self.recorded(question.id, model)):
            setbacks = self._questions.setbacks(question.id)
            plan = next_try(models, setbacks, attempt.settings, f"{attempt.lease.run}|{question.id}")
            self._warn_of_fallbacks(plan.dead_ends, plan.course)
            if plan.course is None:
                raise _final_failure(plan.dead_ends)
            is_fallback = plan.course.model != model.name or attempt.lease.step.endswith(STAND_IN)
            self._try(self._prepared(model, question, plan.course), plan.backoff, is_fallback=is_fallback)
        return answered

    def _warn_of_fallbacks(self, dead_ends: list[DeadEnd], course: Course | None) -> None:
        names = [each.model for each in dead_ends] + ([course.model] if course else [])
        names = [name or os.environ.get("LLM_MODEL", "") for name in names]
        for dead_end, (left, taken) in zip(dead_ends, pairwise(names), strict=False):
            warning = f"Fell back from {left} to {taken}: {dead_end.error.message}"
            if warning not in self._attempt.warnings:
                self._attempt.warnings.append(warning)

    def _prepared(self, model: ModelChoice, question: Question, course: Course) -> _Try:
        try:
            target = _route_to(course.model, model)
        except ModelError as error:
            # A missing key is this worker's alone and is not journalled, so it must not choose the model.
            raise cut_short(Reason.PROVIDER_ERROR, error.message) from None
        price = price_for(self._attempt, target)
        wanted = model.max_tokens or self._attempt.settings.default_output_tokens
        # A reply that the budget cut short is worth asking for again only with clearly more room.
        least = max(_LEAST_OUTPUT_TOKENS, 2 * self._questions.cut_short_at(question.id))
        rates = (price.input_ceiling, price.output_ceiling) if price else (None, None)
        input_tokens = prompt_bound(question.request, question.previous_turn(course.model))
        quote = Quote(target.model, input_tokens, wanted, min(wanted, least), *rates)
        quote = replace(quote, sample=sample_name(target, question.request))
        if price and price.output_ceiling and self._attempt.has_dollar_cap:
            bounded = replace(question.request, max_price=(price.input_ceiling, price.output_ceiling))
            question = replace(question, request=bounded)
        try_id = self._questions.next_try_id(question.id)
        return _Try(try_id, question, course, target, self._within_allowance(quote), price)

    def _within_allowance(self, quote: Quote) -> Quote:
        """A repair may use only its part of repair_budget_fraction."""
        spec = self._attempt.spec
        allowance = spec.input.get("most_tokens") if self._attempt.kind is kinds.REPAIR else None
        if allowance is None:
            return quote
        room = allowance - self._questions.tokens_used - quote.input_tokens
        if room < quote.least_output:
            message = "Its next call does not fit in its part of the tokens. Raise repair_budget_fraction."
            raise failure(Reason.REPAIR_BUDGET_EXHAUSTED, message)
        return replace(quote, output_tokens=min(quote.output_tokens, room))

    def _try(self, current: _Try, backoff: Backoff | None, *, is_fallback: bool) -> None:
        """Makes one try, which leaves a record."""
        attempt = self._attempt
        attempt.clock.end_replay()
        attempt.check_may_continue()
        self._attempt.move_if_draining()
        terms = Terms(
            accounts=outages.accounts_that_stop(current.target, is_fallback=is_fallback),
            backoff=backoff,
            patience_ms=round(patience_seconds(current.course, attempt.settings) * 1000),
            stays=self._attempt.waits_in_place,
        )
        admission, sample = self._admission(current, terms), current.quote.sample
        if isinstance(admission, Sample):
            current = replace(current, quote=self._tightened(current, admission))
            admission = self._admission(current, terms)
        match admission:
            case Reserved(output_tokens):
                self._send_and_record(current, output_tokens, sample)
            case Recorded(record):
                self._questions.add(current.id, record)
            case Unaffordable() as refusal:
                raise cut_short(Reason.BUDGET_EXHAUSTED, shortfall(refusal))
            case AccountStopped(message):
                told = f"Nothing was sent, because an earlier call of this run was refused: {message}"
                self._give_up(current, ModelError("no_credit", told), is_outage=False)
            case GaveUp() as gave_up:
                setbacks = self._questions.setbacks(current.question.id)
                errors = [each.error for each in setbacks if each.course == current.course]
                error = outages.outlasted(
                    gave_up, errors[-1] if errors else None, current.course, attempt.settings
                )
                self._give_up(current, error, is_outage=True)

    def _tightened(self, current: _Try, sample: Sample) -> Quote:
        attempt = self._attempt
        input_tokens = current.quote.input_tokens
        record = attempt.store.read_record(sample.run, sample.call)
        if record:
            measured = record["reply"]["usage"]["input"]
            tighter = bound_from_sample(current.question.request, record["sent"]["messages"], measured)
            input_tokens = min(input_tokens, tighter)
        return replace(current.quote, input_tokens=input_tokens, sample=None)

    def _admission(self, current: _Try, terms: Terms) -> Admission:
        attempt = self._attempt
        limiters, began = model_limiters(attempt, current.target), time.monotonic()
        while True:
            if attempt.code_call:
                waited_ms = round((time.monotonic() - began) * 1000)
                terms = replace(terms, stay_ms=max(0, _SHORT_WAIT_MS - waited_ms))
            admission = attempt.store.begin_call(current.id, current.quote, limiters, terms)
            if not isinstance(admission, Staying):
                return admission
            attempt.stay()

    def _give_up(self, current: _Try, error: ModelError, *, is_outage: bool) -> None:
        record = self._questions.record_of(current.question, current.course, error)
        record |= {"gave_up": True, "outage": is_outage}
        self._questions.add(current.id, self._attempt.record(current.id, record))

    def _send_and_record(self, current: _Try, output_tokens: int, sample: str | None) -> None:
        attempt = self._attempt
        target, request = current.target, current.question.request
        started_ms = attempt.clock.worked_ms
        send, span = partial(self._send, target, request, output_tokens), attempt.span
        answer = span.model_call(target, request, output_tokens, send) if span else send()
        details: Json = {"ms": attempt.clock.worked_ms - started_ms, "trace": current.id}
        if isinstance(answer, ModelError):
            details["error"] = answer.kind

        charge = charge_for(answer, details["ms"], current.quote, current.price)
        if charge.is_blip:
            details["estimated"] = True
        record = self._record_of(current, answer, output_tokens, charge)
        failing_since = self._questions.failing_since(current.question.id, current.course.model)
        health = outages.health_after(answer, target, current.course, failing_since, attempt.settings)
        health = replace(health, is_blip=charge.is_blip)
        measured_sample = sample if isinstance(answer, Reply) and answer.usage else None
        verdict = attempt.store.finish_call(
            current.id, record, charge.spent, details, health, measured_sample
        )
        attempt.transcript.add(current.id, request.messages, record)
        self._questions.add(current.id, record)
        if verdict:
            attempt.journal.records[verdict_id(current.id)] = verdict
            if verdict["outage"]:
                attempt.clock.forgive(details["ms"])
            attempt.check_may_continue()

    def _record_of(
        self, current: _Try, answer: Reply | ModelError, output_tokens: int, charge: Charge
    ) -> Json:
        attempt = self._attempt
        quote = current.quote
        record = self._questions.record_of(current.question, current.course, answer)
        spent = charge.spent
        record["tokens"] = quote.input_tokens + output_tokens if spent is None else spent.get("tokens", 0)
        if isinstance(answer, Reply):
            if answer.ending == "length" and output_tokens < quote.output_tokens:
                record["lowered_to"] = output_tokens
            # A step that resumes skips the calls that gave these.
            elif warnings := self._attempt.warnings[self._warnings_recorded :]:
                record["warnings"] = attempt.redact(list(dict.fromkeys(warnings)))
        return attempt.tagged(record | attempt.transcript.entry(current.question.request.messages, record))

    def _send(self, target: Route, request: Request, output_tokens: int) -> Reply | ModelError:
        attempt = self._attempt
        try:
            return call(
                target,
                request,
                max_output_tokens=output_tokens,
                timeout=max(attempt.clock.seconds_left, 0) + 0.001,
                interrupt=attempt.interrupt,
                limits=attempt.settings.limits,
            )
        except ModelError as error:
            if attempt.interrupt.fired:
                raise LeaseGone from None
            return error


def _route_to(name: str, model: ModelChoice) -> Route:
    if name != model.name:  # a fallback shares the agent's provider only if its name points to no other
        with suppress(ModelError):
            return route(name, None, os.environ)
    return route(name, model.provider, os.environ)


def _final_failure(dead_ends: list[DeadEnd]) -> StepFailure:
    error = dead_ends[-1].error
    if blocking := [each for each in dead_ends if each.blocks]:
        first = blocking[-1].error.message
        both = first if blocking[-1] is dead_ends[-1] else f"{first} Its fallback failed too: {error.message}"
        return cut_short(Reason.PROVIDER_ERROR, both)
    error_class = error.kind if error.kind in ("rate_limit", "timeout") else "server_error"
    return failure(
        Reason.PROVIDER_ERROR, error.message, error_class if error.retryable else None, resumes=True
    )
