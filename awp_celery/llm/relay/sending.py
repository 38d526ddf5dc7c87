"""Makes one try at a call that a library has asked for, and keeps the provider's answer as it came."""

from collections.abc import Callable
from dataclasses import replace

from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm import failures, refusals, strict_json, transport
from awp_celery.llm.call import FORMATS, after_learning
from awp_celery.llm.relay.answers import Answer
from awp_celery.llm.relay.body import Body
from awp_celery.llm.routing import Route
from awp_celery.llm.streams.reader import SHAPE_ERRORS, BodyReader
from awp_celery.llm.streams.sse import Event
from awp_celery.llm.types import ModelError, Reply, Request, Usage
from awp_celery.llm.wires.tool_names import ToolNames

# The field in which each kind of answer has its content.
_CONTENT_FIELDS = {"chat": "choices", "responses": "output", "messages": "content", "embeddings": "data"}
_NO_REQUEST = Request(())


class Sending:
    """One try. `forward` gets a stream's events as they arrive, from the model's first word until before its last
    event.

    Until the model has written something, a failed try can be made again unseen. The last events are for the caller to
    pass on once the call is recorded, so that no library acts on an answer that a crash could lose. `on_text` gets the
    answer's text, as in `llm.call`.
    """

    def __init__(
        self, body: Body, forward: Callable[[list[Event]], None], on_text: Callable[[str], None] | None = None
    ) -> None:
        self._body = body
        self._on_text = on_text
        self._forward = forward
        self._events: list[Event] = []
        self._forwarded = 0
        # What the provider answered, unless the call broke off or failed inside a stream.
        self.answer: Answer | None = None

    def send(
        self,
        route: Route,
        *,
        cap: int,
        max_price: tuple[int, int] | None,
        timeout: float,
        interrupt: Interrupt,
        limits: Limits,
    ) -> Reply:
        """Send the body once, and give the reply in our own form, or raise ModelError."""
        additions = self._body.additions(route, cap, refusals.refused_by(route, _NO_REQUEST))
        content = strict_json.dumps(self._body.to_send(route, cap, additions, max_price)).encode(
            errors="replace"
        )
        reader = BodyReader(route.wire, limits, self._on_text, on_event=self._take)
        response = transport.post(route, content, reader, timeout=timeout, interrupt=interrupt)

        payload = response.body.payload
        usage = self._usage_in(route, payload)
        if response.status >= 300 or failures.find_error(payload):
            if response.status >= 400 and payload and not response.body.is_streamed:
                self.answer = Answer(response.status, route.redact(response.body.text))
            error = failures.provider_error(route, response, usage)
            raise after_learning(route, _NO_REQUEST, additions | {"messages": []}, error)
        if not isinstance(payload.get(_CONTENT_FIELDS[self._body.api]), list):
            raise failures.not_a_reply(route, response, usage)
        if response.body.is_streamed:
            self.answer = Answer(response.status, events=tuple(self._events))
        else:
            self.answer = Answer(response.status, response.body.text)
        reply = _reply_in(route, payload, usage)
        if self._on_text and reply.text and not reader.gave_text:
            self._on_text(reply.text)
        return reply

    def _take(self, event: Event, is_in_the_middle: bool) -> None:
        self._events.append(event)
        if is_in_the_middle and self._body.wants_stream:
            self._forward(self._events[self._forwarded :])
            self._forwarded = len(self._events)

    def _usage_in(self, route: Route, payload: Json) -> Usage | None:
        if self._body.api == "embeddings" and isinstance(payload.get("usage"), dict):
            counts = payload["usage"]
            payload = {
                "usage": {"prompt_tokens": counts.get("total_tokens"), "completion_tokens": 0} | counts
            }
        return FORMATS[route.wire].read_usage(payload)


def _reply_in(route: Route, payload: Json, usage: Usage | None) -> Reply:
    """The reply, for the trace. What our own calls could not use is still the caller's to judge."""
    try:
        reply = FORMATS[route.wire].read_reply(route, payload, _NO_REQUEST, ToolNames(()), usage)
    except (*SHAPE_ERRORS, ModelError):
        return Reply.from_message({"role": "assistant", "content": ""}, "stop", usage)
    message = reply.message.copy()
    message.pop("reasoning", None)  # The answer has it.
    return replace(reply, message=message)
