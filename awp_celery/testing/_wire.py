"""What a wire's module provides, and how its events become the bytes of a stream."""

import itertools
import json
import re
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Protocol

from awp_celery.json_object import Json
from awp_celery.testing._completion import Completion
from awp_celery.testing._prompt import Prompt
from awp_celery.testing._script import Answer, Call, Failure

_WORD = re.compile(r"\s*\S+|\s+")


class Mark(Enum):
    """A place in a stream, between its events."""

    PAUSE = auto()  # A paced stream waits here.
    ALL_SAID = auto()  # Only the ending follows, so a broken stream stops here.
    DONE = auto()  # Chat Completions ends with a line that is not JSON.


Events = Iterator[Json | Mark]


class Wire(Protocol):
    def read(self, body: Json) -> Prompt:
        """Raises ValueError, LookupError, TypeError or AttributeError if the request is malformed."""

    def reply(self, call: Call, completion: Completion, answer: Answer) -> Json:
        """The body of a reply that is not streamed."""

    def events(self, call: Call, completion: Completion, answer: Answer) -> Events:
        """The same reply as a stream."""

    def error_event(self, failure: Failure) -> Json:
        """A failure in the middle of a stream."""


def halves(text: str) -> list[str]:
    """Text in two pieces, which is the cheapest stream that a client still has to put together."""
    middle = len(text) // 2
    return [half for half in (text[:middle], text[middle:]) if half]


def words(text: str) -> list[str]:
    return _WORD.findall(text)


def text_events(text: str, answer: Answer, event_for: Callable[[str], Json]) -> Events:
    if not answer.pace:
        yield from map(event_for, halves(text))
        return
    for word in words(text):
        yield event_for(word)
        yield Mark.PAUSE


def bursts(wire: Wire, call: Call, completion: Completion, answer: Answer) -> list[bytes]:
    """A stream's bytes, divided where it pauses."""
    frames: list[list[str]] = [[]]
    numbers = itertools.count()
    for event in wire.events(call, completion, answer):
        if event is Mark.PAUSE:
            frames.append([])
        elif event is Mark.DONE:
            frames[-1].append("data: [DONE]\n\n")
        elif event is not Mark.ALL_SAID:
            frames[-1].append(_frame(call, event, next(numbers)))
        elif answer.broken_by:
            if isinstance(answer.broken_by, Failure):
                frames[-1].append(_frame(call, wire.error_event(answer.broken_by), next(numbers)))
            break
    return ["".join(burst).encode() for burst in frames]


def _frame(call: Call, event: Json, number: int) -> str:
    if call.wire == "chat":
        return f"data: {json.dumps(event)}\n\n"
    if call.wire == "responses":
        event = event | {"sequence_number": number}
    return f"event: {event['type']}\ndata: {json.dumps(event)}\n\n"


def error_of(failure: Failure, inside_200: bool) -> Json:
    """The `error` object, which has the same keys on every wire."""
    usual_kind = "api_error" if failure.status >= 500 else "invalid_request_error"
    # Inside a 200, the code is the only place left for the status.
    code = failure.status if inside_200 else failure.code
    return {"message": failure.message, "type": failure.code or usual_kind, "code": code}
