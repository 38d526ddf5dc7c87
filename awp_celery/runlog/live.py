"""Text that models are still writing. It is never in the log, and is sent only while somebody watches.

A worker sends a call's text in pieces, each of which says where in the text it starts. So a piece may be repeated or
lost, and a worker may send all of the text again for a new watcher. `Audience` makes one clean sequence of that.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal

Closing = Literal["restart", "end"]


@dataclass(frozen=True, slots=True, kw_only=True)
class LiveText:
    """News of what one model call is writing."""

    run_id: str
    """The id of the run that was asked for, or of a run below it."""
    step: str
    """The step's id, as in `RunResult.steps`."""
    name: str
    """The step's name."""
    call: str
    """Tells the calls of a step apart."""
    kind: Literal["text", "restart", "end"]
    """`text` adds to what the call has written, `end` says that its reply is whole, and `restart` says to drop all
    that it has written.
    """
    text: str = ""
    """The new piece of text."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Piece:
    """A part of a call's text, as a worker sends it. The piece that ends a call has all of the text."""

    run: str
    step: str
    name: str
    call: str
    # Of the lease under which the call is made.
    token: str
    generation: int
    # How many characters come before `text`.
    start: int
    text: str
    closing: Closing | None


@dataclass(slots=True)
class _Shown:
    """A call of which a watcher has been given `length` characters."""

    run: str
    step: str
    name: str
    call: str
    token: str
    generation: int
    length: int = 0
    is_open: bool = True

    def news(self, kind: Literal["text", "restart", "end"], text: str = "") -> LiveText:
        return LiveText(run_id=self.run, step=self.step, name=self.name, call=self.call, kind=kind, text=text)


class Audience:
    """What one watcher has been given so far."""

    def __init__(self) -> None:
        # By run and step, and then by call.
        self._steps: dict[tuple[str, str], dict[str, _Shown]] = {}
        # The run and the step of each lease that may have an open call, by its token.
        self._writers: dict[str, tuple[str, str]] = {}
        # Is set while the watcher lacks the beginning of some text, so that workers have to send theirs again.
        self.has_gap = True

    def open_leases(self) -> list[tuple[str, str, str]]:
        """The run, step and token of each lease under which a call has been shown and has not closed."""
        return [(run, step, token) for token, (run, step) in self._writers.items()]

    def take(self, pieces: Collection[Piece], lost_tokens: Collection[str]) -> list[LiveText]:
        """The news in these pieces, and then that of the leases which have been lost."""
        self.has_gap = False
        news = [each for piece in pieces for each in self._news_in(piece)]
        for token in lost_tokens:
            if place := self._writers.pop(token, None):
                calls = self._steps[place]
                broken_off = [shown for shown in calls.values() if shown.is_open and shown.token == token]
                news += [calls.pop(shown.call).news("restart") for shown in broken_off]
        return news

    def _news_in(self, piece: Piece) -> Iterator[LiveText]:
        place = (piece.run, piece.step)
        calls = self._steps.setdefault(place, {})
        for earlier in list(calls.values()):
            if _is_superseded(earlier, piece):
                yield calls.pop(earlier.call).news("restart")

        fresh = _Shown(piece.run, piece.step, piece.name, piece.call, piece.token, piece.generation)
        shown = calls.get(piece.call, fresh)
        if not shown.is_open:
            return
        if piece.start > shown.length:
            self.has_gap = True
        elif text := piece.text[shown.length - piece.start :]:
            calls[piece.call] = shown
            shown.length += len(text)
            yield shown.news("text", text)

        if piece.closing and shown.length:
            shown.is_open = False
            if piece.closing == "restart":
                del calls[piece.call]
            yield shown.news(piece.closing)
        if any(each.is_open for each in calls.values()):
            self._writers[piece.token] = place
        else:
            self._writers.pop(piece.token, None)


def _is_superseded(earlier: _Shown, piece: Piece) -> bool:
    """Whether a piece shows that an earlier call of its step counts for nothing now."""
    if earlier.token == piece.token:
        return False
    has_started_over = earlier.generation != piece.generation
    return has_started_over or earlier.is_open or earlier.call == piece.call
