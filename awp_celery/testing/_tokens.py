"""A stand-in for a BPE tokenizer, with the same habits.

English takes about 4.5 bytes a token, a digit is a token, and a Chinese character is two.
No text has more tokens than UTF-8 bytes.
"""

import re

PER_MESSAGE = 4
PER_REQUEST = 3
# What OpenAI bills for a picture in low detail.
PER_PICTURE = 85

_PIECE = re.compile(r" ?[A-Z]?[a-z]{1,7}| ?[A-Z]{1,3}| ?[!-/:-@\[-`{-~]{1,2}|\s{1,8}|[\x00-\x7f]", re.ASCII)
_PIECE_OR_CHARACTER = re.compile(_PIECE.pattern + "|.", re.ASCII)


def count(text: str) -> int:
    # A character outside ASCII costs one token less than it has bytes.
    return len(_PIECE.findall(text)) + len(text.encode(errors="replace")) - len(text)


def cut(text: str, tokens: int) -> str:
    """The longest start of `text` that fits in `tokens`."""
    for piece in _PIECE_OR_CHARACTER.finditer(text):
        tokens -= count(piece[0])
        if tokens < 0:
            return text[: piece.start()]
    return text
