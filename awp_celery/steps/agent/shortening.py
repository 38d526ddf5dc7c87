"""Decides what to take out of a conversation that has outgrown its model. Nothing here does I/O.

The older results of tools go first, each cut in place to its start. Then the turns themselves are folded into one
message, the *account*, and last the latest results are cut. Whatever is cut is kept whole in a file. A provider refuses
signed thinking if anything before it has changed, so a conversation that holds any is always folded.
"""

import hashlib
import json
from collections.abc import Sequence
from typing import TypedDict

from awp_celery.llm.types import ChatMessage, Picture
from awp_celery.llm.wires.common import is_signed
from awp_celery.runlog.values import cut_middle

# A conversation opens with the system prompt and the user's message, which are never cut.
OPENING_MESSAGES = 2

_ACCOUNT_HEADING = "## Your Work So Far"
_ACCOUNT_OPENING = (
    f"{_ACCOUNT_HEADING}\n\nThis conversation was too long, and goes on from this account of it. The calls below have "
    "been made, and their effects stand. Go on from where it ends."
)
_FOLDER = "workspace/context"
_DIGEST_CHARS = 12
# This much is always kept of a result, of an older account, and of a call's arguments or a model's text in an account.
_KEPT_OF_RESULT = 400
_KEPT_OF_ACCOUNT = 3000
_KEPT_OF_TURN = 400
# Cutting less than this is not worth the note that says so.
_LEAST_CUT = 400
# Once older results are cut, this share of the prompt's room is freed too. The prefix then stays for many turns, and
# with it the provider's cache.
_FREED_SHARE = 0.35


class _Stub(TypedDict):
    """What a model is sent in place of a tool's result."""

    shortened: str
    start: str


class Shortening:
    """A conversation's messages as they are being shortened, and by path the texts that have been taken out."""

    def __init__(self, messages: Sequence[ChatMessage], *, can_read_files: bool) -> None:
        self.messages = list(messages)
        self.files: dict[str, str] = {}
        self._original = list(messages)
        self._can_read_files = can_read_files

    @property
    def has_changed(self) -> bool:
        return self.messages != self._original

    def save(self, excess: int, size: int) -> None:
        """Take at least `excess` bytes out of a prompt that has `size`, or as many as can be."""
        fitting_bytes = _bytes_of(self.messages) - excess
        to_free = round((size - excess) * _FREED_SHARE)
        self._cut_older(until=fitting_bytes - to_free)
        latest_bytes = _bytes_of(self._latest_results())
        # Many turns, or long arguments, may be what fills it.
        older_bytes = _bytes_of(self.messages[OPENING_MESSAGES:]) - latest_bytes
        if _bytes_of(self.messages) > fitting_bytes and older_bytes > latest_bytes:
            self._fold_if_shorter()
        self._cut_latest(until=fitting_bytes)
        if _bytes_of(self.messages) > fitting_bytes:
            self._fold_if_shorter()
        self._fold_if_signed()
        self._cut_latest(until=fitting_bytes)

    def limit_pictures(self, most: int) -> None:
        """Drop the oldest pictures if there are more than `most`. Half are dropped, so that this is seldom needed."""
        count = sum(len(message.get("pictures", ())) for message in self.messages)
        if count <= most:
            return
        latest = sum(len(message.get("pictures", ())) for message in self._latest_results())
        to_drop = count - min(most, max(latest, most // 2))
        for position, message in enumerate(self.messages):
            dropped = min(to_drop, len(message.get("pictures", ())))
            if dropped:
                self.messages[position] = _without_pictures(message, dropped)
                to_drop -= dropped
        self._fold_if_signed()

    def _latest_start(self) -> int:
        """The position after the model's latest turn. The model has not yet seen what comes from there on."""
        for position in range(len(self.messages), OPENING_MESSAGES, -1):
            if self.messages[position - 1]["role"] == "assistant":
                return position
        return OPENING_MESSAGES

    def _latest_results(self) -> list[ChatMessage]:
        return self.messages[self._latest_start() :]

    def _cut_older(self, until: int) -> None:
        excess = _bytes_of(self.messages) - until
        for position in range(OPENING_MESSAGES, self._latest_start()):
            if excess <= 0:
                return
            message = self.messages[position]
            shorter = self._cut(message, kept_share=0, least_of_account=_KEPT_OF_ACCOUNT)
            shorter = _without_pictures(shorter, len(shorter.get("pictures", ())))
            excess -= _bytes_of([message]) - _bytes_of([shorter])
            self.messages[position] = shorter

    def _cut_latest(self, until: int) -> None:
        """Cut each of the latest results by the same share."""
        excess = _bytes_of(self.messages) - until
        latest = self._latest_results()
        if excess <= 0 or not latest:
            return
        notes_bytes = _LEAST_CUT * len(latest)
        kept_share = max(0, 1 - (excess + notes_bytes) / _bytes_of(latest))
        self.messages[self._latest_start() :] = [self._cut(message, kept_share) for message in latest]

    def _cut(
        self, message: ChatMessage, kept_share: float, least_of_account: int = _KEPT_OF_RESULT
    ) -> ChatMessage:
        """A tool's result or an account, cut to this share of its text. Any other message is given back as it is."""
        text = message["content"]
        if message["role"] == "tool":
            return {**message, "content": self._cut_result(text, kept_share)}
        kept = max(least_of_account, int(len(text) * kept_share))
        if _is_account(message) and len(text) >= kept + 2 * _LEAST_CUT:
            note = f"The middle of this account was cut. {self._keep(text)}"
            return {**message, "content": f"{cut_middle(text, kept)}\n\n{note}"}
        return message

    def _cut_result(self, text: str, kept_share: float) -> str:
        earlier: _Stub | None = json.loads(text) if text.startswith('{"shortened": ') else None
        shown = earlier["start"] if earlier else text
        # The start is quoted once more, which lengthens it.
        quoted_share = len(shown) / len(json.dumps(shown, ensure_ascii=False))
        kept = max(_KEPT_OF_RESULT, int(len(shown) * kept_share * quoted_share))
        if len(shown) < kept + _LEAST_CUT:
            return text
        if earlier:
            note = earlier["shortened"]
        else:
            note = f"This result had {len(text):,} characters, and was cut to make room. {self._keep(text)}"
        return json.dumps(_Stub(shortened=note, start=shown[:kept]), ensure_ascii=False)

    def _keep(self, text: str) -> str:
        """Put a text in a file, and give the sentence that tells the model so."""
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_DIGEST_CHARS]
        path = f"{_FOLDER}/shortened-{digest}.txt"
        self.files[path] = text
        how = ", which file.read reads from any offset" if self._can_read_files else ""
        return f"All of it is in {path}{how}."

    def _fold_if_signed(self) -> None:
        if self.has_changed and any(is_signed(message) for message in self.messages):
            self._fold()

    def _fold_if_shorter(self) -> None:
        messages = self.messages
        files = dict(self.files)
        self._fold()
        if _bytes_of(self.messages) > _bytes_of(messages) - _LEAST_CUT:
            self.messages = messages
            self.files = files

    def _fold(self) -> None:
        """Open a fresh conversation, in which one message gives an account of all the turns."""
        turns = self.messages[OPENING_MESSAGES:]
        entries = [_ACCOUNT_OPENING]
        pictures: list[Picture] = []
        for message in turns:
            entries += self._entries_of(message)
            pictures += message.get("pictures", ())
        account: ChatMessage = {"role": "user", "content": "\n\n".join(entries)}
        if pictures:
            account["pictures"] = pictures
        self.messages = [*self.messages[:OPENING_MESSAGES], account]

    def _entries_of(self, message: ChatMessage) -> list[str]:
        text = message["content"]
        if message["role"] == "tool":
            return [f"The result of {message['call_id']}: {text}"]
        if _is_account(message):
            return [text.removeprefix(_ACCOUNT_OPENING).strip()]
        if message["role"] != "assistant":
            return [f"You were told: {text}"]
        entries = [f"You said: {self._brief(text)}"] if text.strip() else []
        for call in message.get("tool_calls", ()):
            entries.append(
                f"You called {call['name']}, as {call['id']}, with {self._brief(call['arguments'])}"
            )
        return entries

    def _brief(self, text: str) -> str:
        if len(text) < _KEPT_OF_TURN + _LEAST_CUT:
            return text
        return f"{cut_middle(text, _KEPT_OF_TURN)} ({self._keep(text)})"


def _is_account(message: ChatMessage) -> bool:
    return message["role"] == "user" and message["content"].startswith(_ACCOUNT_HEADING)


def _without_pictures(message: ChatMessage, count: int) -> ChatMessage:
    """The message without its first so many pictures. The model can ask for them again by their paths."""
    if not count:
        return message
    fewer = message.copy()
    if kept := fewer.pop("pictures")[count:]:
        fewer["pictures"] = kept
    return fewer


def _bytes_of(messages: Sequence[ChatMessage]) -> int:
    return sum(len(json.dumps(message, ensure_ascii=False).encode(errors="replace")) for message in messages)
