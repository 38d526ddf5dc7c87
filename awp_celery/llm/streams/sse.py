"""Splits bytes into server-sent events, as they arrive."""

from typing import NamedTuple

_UNUSED_FIELDS = (b"", b"id", b"retry")  # A line with no field's name is a comment.


class Event(NamedTuple):
    # It is empty if the server gave none.
    name: str
    data: str


class EventParser:
    """Text is decoded only once an event is whole, so a character may be split between two chunks."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._after_cr = False
        self._name = b""
        self._data = bytearray()
        # The lines that belong to no event. Some servers write an error there, as bare JSON or in a field `error`.
        self.stray = bytearray()

    @property
    def held_bytes(self) -> int:
        return len(self._line) + len(self._data) + len(self.stray)

    def feed(self, chunk: bytes) -> list[Event]:
        """Give the events that this chunk completes."""
        if not chunk:
            return []
        if self._after_cr:
            chunk = chunk.removeprefix(b"\n")
        self._after_cr = chunk.endswith(b"\r")
        lines = chunk.splitlines()
        unended = lines.pop() if lines and not chunk.endswith((b"\n", b"\r")) else b""
        if lines and self._line:
            lines[0] = bytes(self._line) + lines[0]
            self._line.clear()
        self._line += unended

        events = []
        for line in lines:
            if line:
                self._read_field(line)
                continue
            if self._data:
                data = self._data[:-1].decode(errors="replace")
                events.append(Event(self._name.decode(errors="replace"), data))
                self._data.clear()
            self._name = b""
        return events

    def close(self) -> list[Event]:
        """Give the last event, if no blank line followed it. It may have been cut short."""
        return self.feed(b"\n\n\n")

    def _read_field(self, line: bytes) -> None:
        field, _, value = line.partition(b":")
        if field == b"data":
            self._data += value.removeprefix(b" ")
            self._data += b"\n"
        elif field == b"event":
            self._name = value.removeprefix(b" ")
        elif field not in _UNUSED_FIELDS:
            self.stray += line.removeprefix(b"error:") + b"\n"
