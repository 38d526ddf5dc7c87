"""One model call at the metered endpoint, from its request until a caller has had the whole answer."""

import threading

from awp_celery.limits import Limits
from awp_celery.llm.relay.answers import Answer, frames_for
from awp_celery.llm.relay.body import Body
from awp_celery.llm.streams.sse import Event
from awp_celery.steps.metered.caller import Caller


class Exchange:
    """The call goes on if its caller leaves. A library that then sends the same request again takes the place over."""

    def __init__(self, question_id: str, caller: Caller, body: Body) -> None:
        self.question_id = question_id
        self._lock = threading.Lock()
        self._caller = caller
        self._body = body
        # The events that have arrived so far. The present caller has had all of them, if it asked for a stream.
        self._events: list[Event] = []
        self._ended = threading.Event()
        self._answer: Answer | None = None
        self._is_delivered = False

    @property
    def has_failed(self) -> bool:
        """The call ended with no reply, so an equal request asks the same question again."""
        return self._ended.is_set() and (self._answer is None or self._answer.is_error)

    @property
    def is_delivered(self) -> bool:
        return self._is_delivered and not self.has_failed

    def has_a_caller(self) -> bool:
        with self._lock:
            return not self._is_delivered and not self._caller.has_left()

    def take_over(self, caller: Caller, body: Body) -> None:
        with self._lock:
            self._caller = caller
            self._body = body
            self._is_delivered = False
            self._stream(self._events)

    def forward(self, events: list[Event]) -> None:
        with self._lock:
            self._events += events
            self._stream(events)

    def _stream(self, events: list[Event]) -> None:
        if events and self._body.wants_stream:
            self._caller.stream(frames_for(self._body, events))

    def end(self, answer: Answer | None) -> None:
        self._answer = answer
        self._ended.set()

    def deliver(self, caller: Caller, limits: Limits) -> None:
        """Wait for the call's end, and send this caller the rest of the answer, unless another has taken its place."""
        self._ended.wait()
        with self._lock:
            if caller is not self._caller:
                caller.closes = True
                return
            body = self._body
            self._is_delivered = not caller.has_left()
        answer = self._answer
        if answer is None:
            caller.closes = True
        elif answer.is_error and caller.is_streaming:
            caller.end_stream(frames_for(body, answer.streamed(body.api)))
        elif answer.is_error or not body.wants_stream:
            caller.answer(answer.status, answer.whole(body.api, limits).encode(errors="replace"))
        else:
            caller.end_stream(frames_for(body, answer.streamed(body.api)[len(self._events) :]))
