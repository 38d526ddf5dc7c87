"""Reads a response's body as it arrives, be it a stream of events or one piece of JSON."""

import codecs
import re
from collections.abc import Callable

from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm import strict_json
from awp_celery.llm.streams.assembler import Assembler
from awp_celery.llm.streams.chat import ChatAssembler
from awp_celery.llm.streams.messages import MessagesAssembler
from awp_celery.llm.streams.responses import ResponsesAssembler
from awp_celery.llm.streams.sse import Event, EventParser
from awp_celery.llm.types import Wire
from awp_celery.read_only import read_only

# What Python raises when JSON has not the shape that a wire expects.
SHAPE_ERRORS = (LookupError, TypeError, AttributeError, ValueError)

_ASSEMBLERS: dict[Wire, Callable[[], Assembler]] = {
    "chat": ChatAssembler,
    "responses": ResponsesAssembler,
    "messages": MessagesAssembler,
}
# Blanks and comments keep a connection alive, before either kind of body.
_FILLER = re.compile(rb"(?:\s++|:[^\r\n]*+[\r\n])*+")
_STREAM_OPENINGS = (b"data:", b"event:", b"id:", b"retry:", b"error:")


@read_only
class Body:
    """What a response held."""

    # The whole body's JSON object. It is empty if there was none, or if the stream could not be read.
    payload: Json
    # What to show if the payload is of no use: a whole body's text, or a stream's last event.
    text: str
    # Nothing is missing from it. It need not be a reply.
    is_complete: bool
    is_streamed: bool = False
    # These say how far a stream came, as on `Assembler`.
    opened: bool = False
    began: bool = False


class BodyReader:
    """Reads one body. Its first bytes tell which kind it is, since content types are often wrong.

    `limits.reply_bytes` bounds the reply that a stream adds up to, and any one event, but not the stream's length.
    `on_text` gets the text of a streamed answer, piece by piece. `on_event` gets each event that could be read, and
    whether the model is then in the middle of its reply.
    """

    def __init__(
        self,
        wire: Wire,
        limits: Limits,
        on_text: Callable[[str], None] | None = None,
        on_event: Callable[[Event, bool], None] | None = None,
    ) -> None:
        self._on_event = on_event
        self._limits = limits
        self._on_text = on_text
        self._assembler = _ASSEMBLERS[wire]()
        # The body's bytes, unless it has turned out to be a stream.
        self._content = bytearray()
        self._is_whole = False
        self._parser: EventParser | None = None
        # This counts the filler too, or a server that floods it would be read until the deadline.
        self._unstreamed_bytes = 0
        self._streamed_bytes = 0
        self._measured_at = 0
        self._last_data = ""
        self._is_garbled = False
        self.events_read = 0
        self.gave_text = False

    @property
    def finished(self) -> bool:
        """The stream has given a whole reply or an error, and what may follow can be done without."""
        return self._assembler.finished or self.ended

    @property
    def ended(self) -> bool:
        """Whatever follows is ignored."""
        return self._assembler.ended or self._is_garbled

    def feed(self, chunk: bytes) -> None:
        """Take in the next bytes, or raise LimitExceeded."""
        if self._parser:
            self._feed_stream(self._parser, chunk)
            return
        self._content += chunk
        self._unstreamed_bytes += len(chunk)
        if not self._is_whole:
            self._tell_kind()
        if not self._parser:
            self._check_size(self._unstreamed_bytes)

    def close(self) -> Body:
        """Give the body, once no more bytes will come, or raise LimitExceeded."""
        if self._parser is None:
            text = self._content.decode(errors="replace")
            payload = _object_in(text)
            return Body(payload, text, is_complete=bool(payload))
        self._read_remains(self._parser)
        assembler = self._assembler
        if self._streamed_bytes > self._limits.reply_bytes:
            self._check_size(assembler.size())
        return Body(
            assembler.body() if assembler.finished else {},
            self._last_data,
            is_complete=assembler.finished or self._is_garbled,
            is_streamed=True,
            opened=assembler.opened,
            began=assembler.began,
        )

    def _tell_kind(self) -> None:
        """Drop the filler at the start, and decide what the body is if enough of it has come."""
        content = self._content.removeprefix(codecs.BOM_UTF8)
        start = bytes(_FILLER.sub(b"", content, count=1))
        self._content = bytearray(start)
        if start.startswith(_STREAM_OPENINGS):
            self._content.clear()
            self._parser = EventParser()
            self._feed_stream(self._parser, start)
            return
        may_become_one = any(each.startswith(start) for each in (codecs.BOM_UTF8, *_STREAM_OPENINGS))
        self._is_whole = not may_become_one and not start.startswith(b":")

    def _feed_stream(self, parser: EventParser, chunk: bytes) -> None:
        if self.ended:
            return
        for event in parser.feed(chunk):
            if not self._read_event(event):
                self._is_garbled = True
            if self.ended:
                break
        self._check_size(parser.held_bytes)
        self._streamed_bytes += len(chunk)
        # A reply grows no faster than its stream, so measuring it this seldom keeps it within twice the limit.
        if self._streamed_bytes - self._measured_at > self._limits.reply_bytes:
            self._measured_at = self._streamed_bytes
            self._check_size(self._assembler.size())

    def _read_event(self, event: Event) -> bool:
        """Hand an event to the assembler, and say whether it could be read."""
        is_read = self._assemble(event)
        if is_read and self._on_event:
            self._on_event(event, self._assembler.began and not self.finished)
        return is_read

    def _assemble(self, event: Event) -> bool:
        self.events_read += 1
        data = event.data.strip()
        if data == "[DONE]":
            self._assembler.end()
            return True
        self._last_data = data
        if event.name == "error":
            self._fail_with(data)
            return True
        if not data.startswith(("{", "[")):  # This is some server's way to keep the connection alive.
            return True
        try:
            text = self._assembler.add(_unwrapped(strict_json.loads(data)))
        except SHAPE_ERRORS:
            return False
        if text and self._on_text:
            self.gave_text = True
            self._on_text(text)
        return True

    def _read_remains(self, parser: EventParser) -> None:
        """Read what the stream held after its last blank line. An event that was cut short counts for nothing."""
        if self.ended:
            return
        for event in parser.close():
            self._read_event(event)
        stray = parser.stray.decode(errors="replace")
        if not self.ended and _object_in(stray):
            self._fail_with(stray)

    def _fail_with(self, text: str) -> None:
        said = _object_in(text)
        self._assembler.fail(said.get("error") or said or text or "no details")

    def _check_size(self, size: int) -> None:
        self._limits.check("reply_bytes", size, "The model's reply")


def _object_in(text: str) -> Json:
    """The JSON object that a text holds, or an empty one."""
    try:
        return _unwrapped(strict_json.loads(text))
    except (ValueError, TypeError):
        return {}


def _unwrapped(value: object) -> Json:
    if isinstance(value, list) and len(value) == 1:  # Gemini wraps its errors in a list.
        value = value[0]
    if not isinstance(value, dict):
        raise TypeError("the JSON is not an object")
    return value
