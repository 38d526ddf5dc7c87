"""Assembles the events of a Responses stream into a response."""

from awp_celery.json_object import Json
from awp_celery.llm.streams.assembler import Assembler

# The events that carry the whole response, and the status that each stands for.
_LAST_EVENTS = {
    "response.completed": "completed",
    "response.done": "completed",
    "response.incomplete": "incomplete",
    "response.failed": "failed",
}


class ResponsesAssembler(Assembler):
    """The last event repeats all that came before it, so the pieces are only passed on and counted."""

    def __init__(self) -> None:
        super().__init__()
        self._response: Json = {}
        self._items: list[Json] = []
        self._characters_of_open_item = 0

    def _add(self, event: Json) -> str:
        kind = event.get("type", "")
        if kind.endswith(".delta"):
            self.began = True
            piece: str = event.get("delta") or ""
            self._characters_of_open_item += len(piece)
            return piece if kind == "response.output_text.delta" else ""
        if kind == "response.output_item.added":
            self.began = True
        elif kind == "response.output_item.done":
            self.began = True
            self._items.append(event["item"])
            self._characters_of_open_item = 0
        elif kind in _LAST_EVENTS:
            self._response = {"status": _LAST_EVENTS[kind]} | event["response"]
            self._characters_of_open_item = 0
            self.finished = self.ended = True
        return ""

    def _body(self) -> Json:
        # Some servers leave the items out of the last event.
        body = self._response | {"output": self._response.get("output") or self._items}
        if body.get("status") == "failed" and self.began:
            body.pop("usage", None)  # Nothing says that it counts all that was written.
        return body

    def size(self) -> int:
        return super().size() + self._characters_of_open_item
