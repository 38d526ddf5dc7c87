"""Decides how much of each result a manager's prompt shows. Nothing here does I/O.

Room is counted in bytes of UTF-8, which follow a text's tokens in any script more closely than its characters do.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from awp_celery.definition.models.context_budget import ContextBudget
from awp_celery.json_object import Json
from awp_celery.runlog.values import as_text
from awp_celery.steps import prompts
from awp_celery.tools.content import as_utf8

# With less than this, a manager could decide nothing.
LEAST_ROOM = 4000

_BYTES_PER_TOKEN = 3
# The rest of the context is for what the manager reads, and for its answer.
_SHARE_OF_CONTEXT = 0.5
# A byte is reserved as a token, and every later turn is sent the results again.
_SHARE_OF_TOKENS_LEFT = 0.125
# Before the newest results get theirs, at most this share of the room goes to the start of every result.
_SHARE_FOR_STARTS = 0.25
# A shorter start is not worth its heading.
_LEAST_START = 200
_NAMES_LISTED = 20


@dataclass(frozen=True, slots=True)
class Shown:
    """The state as one prompt shows it."""

    block: str
    # The room that the results take in it.
    size: int
    # By path: each result that it does not show whole.
    files: dict[str, bytes]


@dataclass(frozen=True, slots=True)
class Results:
    """The entries of a state, to be shown in more or less room."""

    state: Json
    budget: ContextBudget
    # The names of the latest rounds' results, with the newest round first.
    rounds: Sequence[Sequence[str]]
    # Whether the run has a file of its own at a path, so that no result can be put there.
    is_taken: Callable[[str], bool]

    def room(self, context_tokens: int | None, most_tokens: int, tokens_left: int | None, other: int) -> int:
        """The room for results in a prompt whose other text has `other` bytes.

        `context_tokens` is the model's context, if that is known. `most_tokens` is the workflow's limit, or 0.
        """
        # Neither an unknown context nor a tight budget shows a manager less than its delegates are shown.
        usual = sum(len(as_utf8(text)) for text in self._within_budget().values())
        limits = [_room_in(tokens, other) for tokens in (context_tokens, most_tokens) if tokens]
        if context_tokens is None:
            limits.append(max(usual, self.budget.total_chars))
        if tokens_left is not None:
            limits.append(max(usual, int(tokens_left * _SHARE_OF_TOKENS_LEFT)))
        return max(LEAST_ROOM, min(limits))

    def shown_in(self, room: int, *, can_read: bool) -> Shown:
        entries = prompts.context_entries(self.state)
        whole = {name: as_text(value) for name, value in entries.items()}
        wanted = self._within_budget() if self.budget.model_fields_set else whole
        sizes = {name: len(as_utf8(text)) for name, text in wanted.items()}
        shares = share_out(room, sizes, self.rounds, self.budget.preview_chars)
        blocks = []
        left_out = []
        files: dict[str, bytes] = {}
        for name, text in whole.items():
            start = as_utf8(wanted[name])[: shares[name]].decode(errors="ignore")
            if len(start) == len(text):
                blocks.append(prompts.entry_block(self.state, name, text))
                continue
            path = prompts.spill_path(name, lambda path: path in files or self.is_taken(path))
            files[path] = prompts.spill_content(entries[name])
            if not start:
                left_out.append(path if can_read else name)
                continue
            note = f"This is the start of {len(text):,} characters. "
            if can_read:
                note += f"All of it is in {path}, where the rest begins at offset {len(start)}."
            else:
                note += "A worker can read all of it."
            blocks.append(prompts.entry_block(self.state, name, start, note))
        block = prompts.titled(prompts.CONTEXT_TITLE, prompts.join(*blocks, _note_of(left_out)))
        return Shown(block, sum(shares.values()), files)

    def _within_budget(self) -> dict[str, str]:
        """By name: what `context_budget` shows of each entry."""
        entries = prompts.context_entries(self.state)
        return {
            name: prompts.within_budget(as_text(value), len(entries), self.budget)
            for name, value in entries.items()
        }


def _room_in(context_tokens: int, other: int) -> int:
    return int(context_tokens * _SHARE_OF_CONTEXT * _BYTES_PER_TOKEN) - other


def _note_of(left_out: Sequence[str]) -> str:
    if not left_out:
        return ""
    named = ", ".join(left_out[-_NAMES_LISTED:])
    return f"There is no room here for {len(left_out)} result(s), among them: {named}"


def share_out(
    room: int, sizes: Mapping[str, int], rounds: Sequence[Sequence[str]], start: int
) -> dict[str, int]:
    """By name: how much of the room each result gets.

    Each gets its first `start` bytes, if they are few enough. Then each of `rounds` in turn shares what is left, and
    the results of none of them follow one by one, from the last. A short result leaves its share to the long ones.
    """
    start = min(start, int(room * _SHARE_FOR_STARTS) // max(len(sizes), 1))
    if start < _LEAST_START:
        start = 0
    shares = {name: min(size, start) for name, size in sizes.items()}
    left = room - sum(shares.values())
    for names in [*rounds, *([name] for name in reversed(list(sizes)))]:
        shortest_first = sorted((name for name in names if name in sizes), key=lambda name: sizes[name])
        for position, name in enumerate(shortest_first):
            even_share = left // (len(shortest_first) - position)
            share = min(sizes[name], shares[name] + even_share)
            if share >= min(sizes[name], _LEAST_START):
                left -= share - shares[name]
                shares[name] = share
    return shares
