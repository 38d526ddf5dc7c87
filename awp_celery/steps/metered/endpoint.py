"""Serves the model calls that one process of a step makes with a library of its own."""

import secrets
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial

from awp_celery.lazy import cached_property
from awp_celery.llm import strict_json
from awp_celery.llm.relay.answers import Answer
from awp_celery.llm.relay.body import Api, Body, MalformedBody
from awp_celery.llm.relay.shown import request_shown_for
from awp_celery.llm.relay.unbounded import unbounded_in
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.metered import admittance, other_routes, server
from awp_celery.steps.metered.admittance import Refused
from awp_celery.steps.metered.caller import Caller
from awp_celery.steps.metered.exchange import Exchange
from awp_celery.steps.metered.variables import variables_for
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.model_calls.ceiling import Ceiling
from awp_celery.steps.model_calls.choice import LONG_OUTPUT_TOKENS, ModelChoice
from awp_celery.steps.model_calls.questions import Question
from awp_celery.steps.model_calls.relay import Origin, Relay, Unwanted, route_of_call
from awp_celery.store.leases import LeaseGone

_TOKEN_BYTES = 24
_ROUTES_KEPT = 16
_CLOSING_POLL_SECONDS = 0.005
# The status of an answer that tells of a step's failure. Any other reason is the provider's.
_STATUSES = {Reason.BUDGET_EXHAUSTED: 402, Reason.REPAIR_BUDGET_EXHAUSTED: 402, Reason.NO_PRICE: 402}
_STEP_IS_OVER = "The step has ended or lost its lease, and its token with it."


@dataclass(frozen=True, slots=True)
class Metering:
    """The terms on which one process is served."""

    # What its calls belong to, such as a tool call's id. It is the same in every replay.
    scope: str
    # The process cannot be run again, so the step keeps its slot from its first call on.
    keeps_slot: bool = False
    ceiling: Ceiling | None = None
    before_first_call: Callable[[], None] = lambda: None
    # It is entered around each call, with the call's id and its texts. It sets the attempt's `code_call`.
    watching: Callable[[str, Sequence[str]], AbstractContextManager[None]] | None = None


@contextmanager
def metered(
    attempt: Attempt, terms: Metering, env: Mapping[str, str], set_by_workflow: Collection[str]
) -> Iterator[dict[str, str]]:
    """Open an endpoint for a process that is to have the environment `env`, and give the variables to add to that.

    The block must lend the attempt's baton while it waits. It ends only once the calls in flight have been recorded.
    """
    endpoint = _Endpoint(attempt, terms)
    with (
        attempt.baton.held(),
        server.address_for(endpoint.serve, attempt.settings.limits.blob_bytes) as address,
    ):
        try:
            yield variables_for(address, endpoint.token, attempt.settings, env, set_by_workflow)
        except LeaseGone:
            attempt.interrupt.fire()
            raise
        finally:
            endpoint.close()
            attempt.slot_keepers.discard(terms.scope)


def book_recorded(ceiling: Ceiling, attempt: Attempt, scope: str) -> None:
    """Enter under the ceiling what the journal holds of the scope's calls, from before a crash or a wait."""
    prefix = _prefix_of(attempt, scope)
    for call_id, record in attempt.journal.records.items():
        if call_id.startswith(prefix) and "tokens" in record:
            ceiling.book(call_id, record["tokens"], record["micro_usd"])


def _prefix_of(attempt: Attempt, scope: str) -> str:
    return f"{attempt.journal.prefix}{digest_of('relay', scope)}|"


class _Endpoint:
    def __init__(self, attempt: Attempt, terms: Metering) -> None:
        self._attempt = attempt
        self._terms = terms
        self.token = admittance.TOKEN_PREFIX + secrets.token_hex(_TOKEN_BYTES)
        self._code_call = attempt.code_call
        self._prefix = _prefix_of(attempt, terms.scope)
        # By a request's identity: how many equal ones have been asked, and the exchanges that a retry may be meant for.
        self._numbers: Counter[str] = Counter()
        self._exchanges: dict[str, list[Exchange]] = {}
        self._measured: dict[str, int] = {}
        # A process mostly asks the same model in the same way, and routing is a large part of preparing a call.
        self._route_of_call = lru_cache(_ROUTES_KEPT)(partial(route_of_call, attempt.settings))
        self._at_work = 0
        self._is_closed = False
        # What a connection's thread has met that the step's own thread must raise.
        self._fault: BaseException | None = None

    def close(self) -> None:
        """Take no more requests, and wait for those at work. A call that has been sent is booked, whoever has left."""
        self._is_closed = True
        while self._at_work:
            self._attempt.idle(_CLOSING_POLL_SECONDS)
        if self._fault:
            raise self._fault

    def serve(self, caller: Caller, own_path: str) -> None:
        """Answer one request, on its connection's thread."""
        maker, path = admittance.split_path(own_path)
        api = admittance.api_at(caller.method, path)
        try:
            origin = admittance.origin_of(maker, caller.headers, caller.query, self.token)
            if api:
                self._serve_call(caller, origin, _body_of(api, caller.body))
            else:
                self._serve_other_route(caller, origin, path)
        except Refused as refused:
            shape: Api = api or ("messages" if maker == "anthropic" else "chat")
            caller.answer(
                refused.status, Answer.error(shape, refused.status, refused.code, str(refused)).body.encode()
            )

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Hold the baton for a request. Whatever goes wrong for the whole step is handed to the step's own thread."""
        attempt = self._attempt
        with attempt.baton.held():
            if self._is_closed or attempt.interrupt.fired:
                raise Refused(401, "invalid_api_key", _STEP_IS_OVER)
            self._at_work += 1
            attempt.code_call = self._code_call
            try:
                yield
            except Refused:
                raise
            except LeaseGone as gone:
                self._fault = self._fault or gone
                attempt.interrupt.fire()
                raise Refused(401, "invalid_api_key", _STEP_IS_OVER) from None
            except Exception as error:
                self._fault = self._fault or error
                raise Refused(500, "server_error", "The worker failed. Its log has the traceback.") from None
            finally:
                self._at_work -= 1

    def _check_bounded(self, unbounded: Sequence[str]) -> None:
        if not unbounded:
            return
        attempt = self._attempt
        tenant = attempt.settings.tenant_limit(attempt.run.tenant)
        is_capped = "tokens" in attempt.capped or attempt.has_dollar_cap or tenant.daily_tokens is not None
        if not (is_capped or self._terms.ceiling):
            return
        try:
            admittance.check_allowed(unbounded, attempt.settings.allow_unbounded)
        except Refused as refused:
            if refused.code != admittance.NO_THREADS:
                attempt.warn(f"{attempt.spec.name}: {refused}")
            raise

    def _serve_other_route(self, caller: Caller, origin: Origin, path: str) -> None:
        attempt = self._attempt
        with self._working():
            if not other_routes.is_free(caller.method, path):
                self._check_bounded([f"/v1{path}"])
                attempt.warn(
                    f"{attempt.spec.name} called a provider's route that is neither metered nor journalled."
                )
            target = other_routes.route_of(caller, path, origin, attempt.settings)
            seconds = attempt.clock.seconds_left
            with attempt.letting_others_work():
                passed = other_routes.pass_on(
                    caller, target, seconds, attempt.interrupt, attempt.settings.limits
                )
        caller.answer(passed.status, passed.body, passed.content_type)

    def _serve_call(self, caller: Caller, origin: Origin, body: Body) -> None:
        exchange = None
        try:
            with self._working():
                self._check_bounded(unbounded_in(body))
                exchange, is_new = self._exchange_for(caller, body)
                if is_new:
                    self._carry_out(exchange, origin, body)
        except Refused as refused:
            if exchange is None:
                raise
            exchange.end(Answer.error(body.api, refused.status, refused.code, str(refused)))
        assert exchange is not None
        exchange.deliver(caller, self._attempt.settings.limits)

    def _exchange_for(self, caller: Caller, body: Body) -> tuple[Exchange, bool]:
        """The exchange that a request belongs to, and whether its call has yet to be made.

        Equal requests are numbered, and get their replies in turn. But one that follows an equal request whose caller
        has left, or that failed, is a library's retry and keeps that number.
        """
        earlier = self._exchanges.setdefault(body.identity, [])
        # The SDKs count their retries. One of them may have timed out just as its answer was sent.
        says_it_retries = caller.headers.get("x-stainless-retry-count", "0") != "0"
        waiting = [each for each in earlier if not each.is_delivered]
        retried = [each for each in waiting if each.has_failed or not each.has_a_caller()]
        if not retried and says_it_retries:
            retried = waiting[:1] or earlier[-1:]
        if retried and not retried[0].has_failed:
            retried[0].take_over(caller, body)
            return retried[0], False

        if retried:
            question_id = retried[0].question_id
            waiting.remove(retried[0])
        else:
            self._numbers[body.identity] += 1
            question_id = f"{self._prefix}{body.identity}.{self._numbers[body.identity]}"
        exchange = Exchange(question_id, caller, body)
        self._exchanges[body.identity] = [*waiting, exchange]
        return exchange, True

    def _carry_out(self, exchange: Exchange, origin: Origin, body: Body) -> None:
        """Get the exchange its answer, from the journal or from the provider."""
        models = self._models
        route = partial(self._route_of_call, origin, body.api, body.model)
        relay = Relay(body, route, self._measured, exchange.forward, is_wanted=exchange.has_a_caller)
        question = Question(exchange.question_id, request_shown_for(body), relay=relay)
        usual_tokens = max(LONG_OUTPUT_TOKENS, self._attempt.settings.default_output_tokens)
        texts = [message["content"] for message in question.request.messages]
        watching = self._terms.watching
        try:
            with watching(question.id, texts) if watching else nullcontext():
                answered = models.ask(ModelChoice(body.model, usual_tokens=usual_tokens), question)
        except Unwanted:
            exchange.end(None)
        except StepFailure as failed:
            exchange.end(self._answer_for(failed, question.id, relay))
        else:
            if answered.reply.usage:
                self._measured[body.prefixes[-1]] = answered.reply.usage.input_tokens
            exchange.end(relay.answer or Answer.from_json(answered.record["relayed"]))

    def _answer_for(self, failed: StepFailure, question_id: str, relay: Relay) -> Answer:
        """The provider's own error if that is what ended the call, since libraries act on it. Otherwise ours."""
        reason = Reason(failed.outcome.reason or Reason.PROVIDER_ERROR)
        record = self._models.latest_try(question_id) if reason == Reason.PROVIDER_ERROR else None
        if record and "error" in record and "relayed" in record and not relay.is_under_way:
            return Answer.from_json(record["relayed"])
        status = _STATUSES.get(reason, 502 if record else 400)
        return Answer.error(relay.body.api, status, reason.value, failed.outcome.message or "")

    @cached_property
    def _models(self) -> ModelCalls:
        """This is made at the first call, so that a process which calls no model changes nothing for its step."""
        attempt = self._attempt
        terms = self._terms
        attempt.runs_a_library = True
        if terms.keeps_slot:
            attempt.slot_keepers.add(terms.scope)
        terms.before_first_call()
        return ModelCalls(attempt, terms.ceiling)


def _body_of(api: Api, content: bytes) -> Body:
    try:
        fields = strict_json.loads(content.decode("utf-8-sig"))
        if not isinstance(fields, dict):
            raise MalformedBody("The request is not a JSON object.")
        return Body(api, fields)
    except MalformedBody as error:
        raise Refused(400, "invalid_request_error", str(error)) from None
    except ValueError as error:
        raise Refused(400, "invalid_request_error", f"The request is not JSON in UTF-8: {error}") from None
