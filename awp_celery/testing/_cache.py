"""Claude's prompt cache. A prefix is stored only up to a `cache_control` mark, and is read back only whole."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass

from awp_celery.json_object import Json
from awp_celery.testing import _tokens
from awp_celery.testing._prompt import Prompt, json_text

MOST_MARKS = 4
_LEAST_TOKENS = 1024
_BLOCKS_LOOKED_BACK = 20
_USUAL_SECONDS = 300
_LONG_SECONDS = 3600


@dataclass(frozen=True)
class Prefix:
    """A prompt up to the end of one of its blocks."""

    digest: bytes
    tokens: int
    # It is 0 unless the block is marked.
    seconds_kept: int


@dataclass(frozen=True)
class _Entry:
    last_used: float
    seconds_kept: int


def marks_of(prompt: Prompt) -> list[Json | None]:
    """The `cache_control` of each tool and then of each piece. One on the request itself marks the last."""
    if prompt.wire != "messages":
        return []
    marks = [tool.get("cache_control") for tool in prompt.body.get("tools") or ()]
    marks += [piece.cache_control for piece in prompt.pieces]
    if marks and not marks[-1]:
        marks[-1] = prompt.body.get("cache_control")
    return marks


def prefixes_of(prompt: Prompt) -> list[Prefix]:
    """Every prefix, shortest first. There are none if the request does not ask for caching."""
    marks = marks_of(prompt)
    if not any(marks):
        return []
    digest = hashlib.sha256(json.dumps(prompt.model).encode())
    total = 0
    prefixes = []
    for (identity, tokens), mark in zip(_blocks(prompt), marks, strict=True):
        digest.update(json.dumps(identity).encode())
        total += tokens
        prefixes.append(Prefix(digest.digest(), total, _seconds_kept(mark)))
    return prefixes


def _seconds_kept(mark: Json | None) -> int:
    if not mark:
        return 0
    return _LONG_SECONDS if mark.get("ttl") == "1h" else _USUAL_SECONDS


def _blocks(prompt: Prompt) -> Iterator[tuple[object, int]]:
    for tool in prompt.tools:
        yield tool, _tokens.count(json_text(tool))
    for piece in prompt.pieces:
        # Another `tool_choice` spoils what is cached of the messages, but not the tools or the system prompt.
        choice = None if piece.role == "system" else prompt.body.get("tool_choice")
        yield [piece.identity, choice], piece.tokens


class PromptCache:
    def __init__(self) -> None:
        self._entries: dict[bytes, _Entry] = {}

    def use(self, prefixes: list[Prefix], now: float) -> tuple[int, int]:
        """Read and store what a request marks. Gives the tokens read and the tokens written."""
        read = 0
        stored = 0
        marked: dict[bytes, _Entry] = {}
        for position, prefix in enumerate(prefixes):
            if not prefix.seconds_kept or prefix.tokens < _LEAST_TOKENS:
                continue
            in_reach = prefixes[max(0, position - _BLOCKS_LOOKED_BACK) : position + 1]
            read = max(read, self._read_longest(in_reach, now))
            marked[prefix.digest] = _Entry(now, prefix.seconds_kept)
            stored = prefix.tokens
        self._entries |= marked
        return read, stored - read

    def _read_longest(self, prefixes: list[Prefix], now: float) -> int:
        for prefix in reversed(prefixes):
            entry = self._entries.get(prefix.digest)
            if entry and now < entry.last_used + entry.seconds_kept:
                self._entries[prefix.digest] = _Entry(now, entry.seconds_kept)
                return prefix.tokens
        return 0
