"""A provider's answer as it came, how it is stored, and what a caller is sent of it."""

import base64
import json
import zlib
from dataclasses import dataclass
from typing import NotRequired, Self, TypedDict

from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm import strict_json
from awp_celery.llm.relay import streaming
from awp_celery.llm.relay.body import Api, Body
from awp_celery.llm.streams.reader import BodyReader
from awp_celery.llm.streams.sse import Event

# The `type` of an error in Anthropic's shape, by status. Its SDK picks the exception's class by the status alone.
_ANTHROPIC_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
}


class StoredAnswer(TypedDict):
    """An `Answer` in a journal. It has one of `body` and `events`."""

    status: int
    body: NotRequired[str]
    # The JSON list of each event's name and data, compressed with zlib and in base64. A stream is mostly repetition.
    events: NotRequired[str]


@dataclass(frozen=True, slots=True)
class Answer:
    """A whole body's text, or else the events of a stream.

    A stream is kept event by event, so that a library builds from a replay exactly what it built the first time.
    """

    status: int
    body: str = ""
    events: tuple[Event, ...] = ()

    @classmethod
    def error(cls, api: Api, status: int, code: str, message: str) -> Self:
        """An error of our own, in the shape that the provider's errors have."""
        if api != "messages":
            return cls(
                status, json.dumps({"error": {"message": message, "type": code, "param": None, "code": code}})
            )
        kind = _ANTHROPIC_TYPES.get(status, "api_error" if status >= 500 else "invalid_request_error")
        error = {"type": kind, "message": message, "code": code, "details": {"error_code": code}}
        return cls(status, json.dumps({"type": "error", "error": error}))

    @property
    def is_error(self) -> bool:
        return self.status >= 300

    def to_json(self) -> StoredAnswer:
        if not self.events:
            return {"status": self.status, "body": self.body}
        packed = zlib.compress(json.dumps(self.events).encode(), level=1)
        return {"status": self.status, "events": base64.b64encode(packed).decode()}

    @classmethod
    def from_json(cls, stored: StoredAnswer) -> Self:
        if "events" not in stored:
            return cls(stored["status"], stored["body"])
        listed = json.loads(zlib.decompress(base64.b64decode(stored["events"])))
        return cls(stored["status"], events=tuple(Event(*each) for each in listed))

    def whole(self, api: Api, limits: Limits) -> str:
        """The answer for a caller that did not ask for a stream."""
        if not self.events or api == "embeddings":
            return self.body
        reader = BodyReader(api, limits)
        reader.feed(b"".join(map(frame_of, self.events)))
        return strict_json.dumps(reader.close().payload)

    def streamed(self, api: Api) -> tuple[Event, ...]:
        """The answer for a caller that asked for a stream. An error is one event, for a stream that has begun."""
        if self.is_error:
            return (_error_event(api, self.body),)
        return self.events or tuple(streaming.events_of(api, strict_json.loads(self.body)))


def frame_of(event: Event) -> bytes:
    name = f"event: {event.name}\n" if event.name else ""
    data = event.data.replace("\n", "\ndata: ")
    return f"{name}data: {data}\n\n".encode(errors="replace")


def frames_for(body: Body, events: tuple[Event, ...] | list[Event]) -> bytes:
    """The bytes of these events for the caller that sent `body`. Usage that only we asked for is left out."""
    if body.wants_usage:
        return b"".join(map(frame_of, events))
    return b"".join(frame_of(shown) for event in events if (shown := _without_usage(event)))


def _without_usage(event: Event) -> Event | None:
    if '"prompt_tokens"' not in event.data:
        return event
    try:
        chunk: Json = strict_json.loads(event.data)
    except ValueError:
        return event
    if not chunk.pop("usage", None):
        return event
    return Event(event.name, strict_json.dumps(chunk)) if chunk.get("choices") else None


def _error_event(api: Api, body: str) -> Event:
    if api == "chat":
        return Event("", body)
    if api == "messages":
        return Event("error", body)
    # Responses has the error's fields at the top. OpenAI's SDK raises only if they are under `error` too.
    error = json.loads(body)["error"]
    return Event("error", json.dumps({**error, "type": "error", "sequence_number": 0, "error": error}))
