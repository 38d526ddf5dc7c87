"""What the assemblers of all wires share."""

from abc import ABC, abstractmethod
from io import StringIO

from awp_celery.json_object import Json
from awp_celery.llm import strict_json


class Assembler(ABC):
    """Builds a wire's whole body from the events of one stream.

    Its attributes tell how far the stream has come:

        opened      An event other than an error has come, so the provider has taken the request up.
        began       The model has written something, if only thinking.
        finished    The body is a whole reply, or an error. Its usage may still follow.
        ended       The last event has come.
    """

    def __init__(self) -> None:
        self.opened = False
        self.began = False
        self.finished = False
        self.ended = False
        self._error: object = None

    def add(self, event: Json) -> str:
        """Take in an event, and give the text that it adds to the answer. One of a wrong shape raises what it may."""
        if event.get("error"):
            self.began |= bool(event.get("usage"))
            self.fail(event["error"] if isinstance(event["error"], dict) else _flat_error(event))
            return ""
        if "error" in (event.get("type"), event.get("object")):
            self.fail(event)
            return ""
        if event.get("type") == "ping":
            return ""
        text = self._add(event)
        self.opened |= not self.ended
        return text

    def fail(self, error: object) -> None:
        """End the stream with a provider's error. One that comes after the reply is finished does not undo it."""
        if not self.finished:
            self._error = error
        self.finished = self.ended = True

    def end(self) -> None:
        """Take in the marker `[DONE]`."""
        self.ended = True

    def body(self) -> Json:
        """The body as far as it has come."""
        return {"error": self._error} if self._error else self._body()

    def size(self) -> int:
        """The bytes of the reply so far, without the stream's framing."""
        return len(strict_json.dumps(self.body()).encode())

    @abstractmethod
    def _add(self, event: Json) -> str: ...

    @abstractmethod
    def _body(self) -> Json: ...


def _flat_error(event: Json) -> Json:
    """The error of an event whose `error` is only the message, with any code beside it."""
    return {"message": event["error"]} | {key: value for key, value in event.items() if key != "error"}


class Growing:
    """A JSON object, some of whose texts arrive in pieces. Adding a piece does not copy those before it."""

    def __init__(self, fields: Json | None = None) -> None:
        self.fields: Json = dict(fields or {})
        self._texts: dict[str, StringIO] = {}

    def append(self, key: str, piece: str) -> None:
        if key not in self._texts:
            self._texts[key] = StringIO()
            self._texts[key].write(self.fields.get(key) or "")
        self._texts[key].write(piece)

    def whole(self) -> Json:
        return self.fields | {key: text.getvalue() for key, text in self._texts.items()}


def given(fields: Json) -> Json:
    """The fields that say something. In a later event, a null does not take back what an earlier one said."""
    return {key: value for key, value in fields.items() if value is not None}
