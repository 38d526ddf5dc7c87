"""Finds the JSON object in a model's reply, in time proportional to its length.

A reply is split into candidates, which are outermost bracketed stretches, and only the likeliest
one is parsed. So a broken answer is refused: neither a piece of it nor an example beside it is
taken in its place.
"""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from awp_celery.json_object import Json
from awp_celery.llm import strict_json

# json-repair is slow on long, badly broken text.
_REPAIR_CHARACTERS = 200_000

_THINKING_START = re.compile(r"\s*+<(?:think|thinking|reasoning)>")
_THINKING_END = re.compile(r"</(?:think|thinking|reasoning)>")
# Starts that look like data, valid or not, rather than like `{placeholder}` or `[1]` in prose.
_START = re.compile(r"""\{\s*+(?:["'“}/#]|\w++\s*+:|\Z)|\[\s*+[{\["]""")
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|(?P<opening>[{\[])|(?P<closing>[}\]])', re.DOTALL)
_OPENING_FENCE = re.compile(r"```[A-Za-z0-9]*+\s*+\Z")
# How far before a candidate its opening fence is looked for.
_FENCE_CHARACTERS = 40
_MORE_FIELDS = re.compile(r'\s*+,\s*+"')


class UnreadableReply(ValueError):
    """A reply holds no usable JSON object. The message says why, in words that a model can be shown."""


class _Candidate(NamedTuple):
    """A bracketed stretch of a reply. Candidates compare by these fields in order, and the greater is likelier."""

    fenced: bool
    length: int
    start: int
    closed: bool

    def text_in(self, reply: str) -> str:
        return reply[self.start : self.start + self.length]


def read_json(text: str) -> Json:
    """The JSON object that a reply holds, perhaps among prose or after thinking. Raises UnreadableReply."""
    try:
        return _as_object(strict_json.loads(text))
    except UnreadableReply:
        raise
    except ValueError:
        pass
    answer = _without_thinking(text)
    candidate = _likeliest(answer)
    if not candidate.closed:
        raise UnreadableReply("The JSON object is cut off, or a bracket or quote in it is not closed.")
    try:
        value = strict_json.loads(candidate.text_in(answer))
    except ValueError as error:
        raise UnreadableReply(f"The reply is not valid JSON: {error}.") from None
    return _as_object(value)


def after_thinking(text: str) -> str:
    """A reply in prose without its thinking. Prose may mention such a tag, so only an opening block is dropped."""
    if not _THINKING_START.match(text):
        return text
    return _THINKING_END.split(text, maxsplit=1)[-1]


def is_still_thinking(text: str) -> bool:
    """Whether a reply opens with thinking that it never closes."""
    return bool(_THINKING_START.match(text)) and not _THINKING_END.search(text)


def salvage_json(text: str) -> Json:
    """Read a reply as `read_json` does, but mend broken or cut-off JSON and mark it `_repaired`."""
    try:
        return read_json(text)
    except UnreadableReply:
        answer = _without_thinking(text)
        candidate = _likeliest(answer)
        if repaired := _repair(candidate.text_in(answer)):
            return repaired | {"_repaired": True}
        raise


def _repair(broken: str) -> Json | None:
    if not broken.startswith("{") or len(broken) > _REPAIR_CHARACTERS:
        return None
    import json_repair

    try:
        unfenced = broken.rstrip().removesuffix("```")
        repaired = json_repair.repair_json(unfenced, return_objects=True)
        value = strict_json.loads(strict_json.dumps(repaired))
    except Exception:  # Its heuristics fail in many ways on text that is beyond repair.
        return None
    return value if isinstance(value, dict) else None


def _as_object(value: object) -> Json:
    if not isinstance(value, dict):
        raise UnreadableReply("The reply is JSON, but not an object.")
    return value


def _without_thinking(text: str) -> str:
    """The part of a reply after its thinking, whose opening tag the server may have left out."""
    end = _THINKING_END.search(text)
    if _THINKING_START.match(text):
        if end is None:
            raise UnreadableReply("The reply ends while still thinking, before any answer.")
    elif end is None or _ends_inside_a_string(text[: end.start()]):
        return text
    return text[end.end() :]


def _ends_inside_a_string(text: str) -> bool:
    """Whether the text stops inside a JSON string. A closing tag that comes next is then only being quoted."""
    start = next((found.start for found in _candidates(text) if not found.closed), None)
    if start is None:
        return False
    try:
        strict_json.loads(text[start:])
    except ValueError as error:
        return isinstance(error, json.JSONDecodeError) and error.msg.startswith("Unterminated string")
    return False


def _likeliest(text: str) -> _Candidate:
    best = None
    for candidate in _candidates(text):
        if best is None or _is_likelier(candidate, best):
            best = candidate
    if best is None:
        raise UnreadableReply("The reply holds no JSON object.")
    return best


def _is_likelier(candidate: _Candidate, earlier: _Candidate) -> bool:
    # What is still open at the end is the answer being written, unless a fence marks another.
    if not candidate.closed and candidate.fenced >= earlier.fenced:
        return True
    return candidate > earlier


def _candidates(text: str) -> Iterator[_Candidate]:
    position = 0
    while found := _START.search(text, position):
        start = found.start()
        end = _end_of_brackets(text, start)
        fence_from = max(start - _FENCE_CHARACTERS, 0)
        fenced = _OPENING_FENCE.search(text, fence_from, start) is not None
        # Fields that go on after the last bracket mean that it came too early.
        if end is None or _MORE_FIELDS.match(text, end):
            yield _Candidate(fenced, len(text) - start, start, closed=False)
            return
        yield _Candidate(fenced, end - start, start, closed=True)
        position = end


def _end_of_brackets(text: str, start: int) -> int | None:
    """The position after the bracket that closes the one at `start`, or None if none does."""
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text, start):
        if token["opening"]:
            depth += 1
            if depth > strict_json.MAX_DEPTH:
                raise UnreadableReply(f"The JSON is nested more than {strict_json.MAX_DEPTH} levels deep.")
        elif token["closing"]:
            depth -= 1
            if depth == 0:
                return token.end()
    return None
