"""Keeps a conversation within its model's context, and keeps for the step what had to be taken out of it."""

from collections.abc import Sequence
from typing import TypedDict

from awp_celery.llm.types import ChatMessage
from awp_celery.runlog.event_data import Shortened
from awp_celery.runlog.events import Draft, Kind
from awp_celery.steps.agent.shortening import OPENING_MESSAGES, Shortening
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.journal import digest_of
from awp_celery.tools.content import as_utf8

# More than any conversation has.
_ALL_BYTES = 2**40


class _Record(TypedDict):
    # The texts that were taken out, by the path of their file.
    shortened: dict[str, str]


class OpeningTooLong(Exception):
    """A conversation cannot begin until its user message is `excess` bytes shorter."""

    def __init__(self, excess: int) -> None:
        super().__init__(excess)
        self.excess = excess


class ContextKeeper:
    """The `Shortener` of one conversation.

    Its files are the step's alone, since a tool's result may hold what no other agent is meant to see.
    """

    def __init__(self, attempt: Attempt, *, can_read_files: bool, can_narrow: bool = False) -> None:
        self._can_narrow = can_narrow
        self._attempt = attempt
        self._can_read_files = can_read_files
        for record in attempt.journal.records.values():
            if "shortened" in record:
                self._add_files(record["shortened"])

    def can_shorten(self, messages: Sequence[ChatMessage]) -> bool:
        if self._is_narrowable(messages):
            return True
        trial = Shortening(messages, can_read_files=self._can_read_files)
        trial.save(_ALL_BYTES, _ALL_BYTES)
        return trial.has_changed

    def shorten(self, messages: Sequence[ChatMessage], excess: int, size: int) -> list[ChatMessage]:
        if self._is_narrowable(messages):
            raise OpeningTooLong(excess)
        shortening = Shortening(messages, can_read_files=self._can_read_files)
        shortening.save(excess, size)
        return self._applied(shortening, "it neared the model's context")

    def within_picture_limit(self, messages: Sequence[ChatMessage], most: int) -> list[ChatMessage]:
        shortening = Shortening(messages, can_read_files=self._can_read_files)
        shortening.limit_pictures(most)
        return self._applied(shortening, f"it had more pictures than vision.max_images ({most})")

    def _is_narrowable(self, messages: Sequence[ChatMessage]) -> bool:
        """Whether these are only an opening, and one that its writer can make shorter."""
        return self._can_narrow and len(messages) == OPENING_MESSAGES

    def _applied(self, shortening: Shortening, cause: str) -> list[ChatMessage]:
        """Record a shortening, tell of it, and give its messages."""
        if not shortening.has_changed:
            return shortening.messages
        attempt = self._attempt
        message = f"The conversation of {attempt.spec.name} was shortened, because {cause}."
        record_id = attempt.journal.prefix + digest_of("shortened", shortening.messages)
        if not attempt.recorded(record_id):
            record = _Record(shortened=attempt.redact(shortening.files))
            details = Shortened(message=message, paths=list(shortening.files))
            attempt.record(record_id, record, Draft(Kind.CONVERSATION_SHORTENED, details))
            self._add_files(record["shortened"])
        attempt.warn(message)
        return shortening.messages

    def _add_files(self, texts: dict[str, str]) -> None:
        for path, text in texts.items():
            self._attempt.files.add_private(path, as_utf8(text))
