"""Cuts a large blob into pieces, and puts it together again. Each piece is a blob of its own, named by its digest.

So no command carries much, and what two blobs have in common is stored once: the list that every child run of a fan-out
is given, or the document in every item's prompt. For that, JSON is cut where its content says, and not at fixed places.

A blob in pieces is stored as the JSON list of their digests, under its own digest and a `+`. A list that is large is
cut in its turn, and the list of its pieces has one more `+`.
"""

import hashlib
import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple
from zlib import crc32

LARGEST_PIECE_BYTES = 256 * 1024
_USUAL_PIECE_BYTES = 8192
_SMALLEST_PIECE_BYTES = 1024
# A stretch of JSON text between quotes and escapes: a string, a line of one, or a run of numbers.
_STRETCH = re.compile(rb'[^"\\]{3,}')


class Stored(NamedTuple):
    """What is stored for a digest."""

    # How many `+` its name has. With none, `content` is the blob itself.
    depth: int
    content: bytes


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def fields_of_json(name: str, text: bytes) -> dict[str, bytes]:
    """What to store for a blob of JSON, by name."""
    if len(text) <= _USUAL_PIECE_BYTES:
        return {name: text}
    return _fields(name, text, [0, *_cuts_in(text), len(text)])


def fields_of_file(name: str, content: bytes) -> dict[str, bytes]:
    """What to store for a file's content, by name."""
    return _fields(name, content, [0, len(content)])


def joined(
    digests: Collection[str], fetch: Callable[[Collection[str]], Mapping[str, Stored]]
) -> dict[str, bytes]:
    """The content of each blob. `fetch` gives what is stored for some digests, and is asked once for each depth."""
    found = dict(fetch(digests))
    while lists := {digest: json.loads(each.content) for digest, each in found.items() if each.depth}:
        pieces = fetch({piece for listed in lists.values() for piece in listed})
        for digest, listed in lists.items():
            content = b"".join(pieces[piece].content for piece in listed)
            found[digest] = Stored(found[digest].depth - 1, content)
    return {digest: each.content for digest, each in found.items()}


def _fields(name: str, content: bytes, cuts: list[int]) -> dict[str, bytes]:
    pieces = [
        content[start : min(start + LARGEST_PIECE_BYTES, end)]
        for begin, end in pairwise(cuts)
        for start in range(begin, end, LARGEST_PIECE_BYTES)
    ]
    if len(pieces) <= 1:
        return {name: content}
    digests = [digest_of(piece) for piece in pieces]
    listed = json.dumps(digests, separators=(",", ":")).encode()
    return dict(zip(digests, pieces, strict=True)) | fields_of_json(f"{name}+", listed)


def _cuts_in(text: bytes) -> Iterator[int]:
    """Where to cut, in order. Text that two blobs share is soon cut alike, whatever comes before it.

    A long stretch is a piece by itself. A shorter one ends a piece with a chance that its length and hash give.
    """
    last_cut = 0
    for stretch in _STRETCH.finditer(text):
        start, end = stretch.span()
        length = end - start
        if length >= _USUAL_PIECE_BYTES:
            yield start
        elif end - last_cut < _SMALLEST_PIECE_BYTES or crc32(stretch[0]) % _USUAL_PIECE_BYTES >= length:
            continue
        yield end
        last_cut = end
