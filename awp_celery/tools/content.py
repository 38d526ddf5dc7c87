"""Tells text from binary content, and fits text to what a result may hold."""

import json
import re
from bisect import bisect_right

from awp_celery.definition.files.text import decode
from awp_celery.limits import Limits

_SAMPLE_BYTES = 8192
# These formats can begin with a long stretch that reads as text.
_SIGNATURES = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"PK\x03\x04", b"\x1f\x8b")
_UNPRINTABLE = re.compile("[\x01-\x08\x0e-\x1a\x1c-\x1f\ufffd]")
# Text may have one unprintable character, and one more for each so many characters.
_CHARS_PER_UNPRINTABLE = 20
# This much of a result is left for its fields other than the text.
_RESERVE_BYTES = 512


def is_binary(data: bytes) -> bool:
    sample = decode(data[:_SAMPLE_BYTES])
    unprintable = len(_UNPRINTABLE.findall(sample))
    tolerated = 1 + len(sample) // _CHARS_PER_UNPRINTABLE
    return data.startswith(_SIGNATURES) or "\x00" in sample or unprintable > tolerated


def fitting(text: str, limits: Limits, beside: object = None) -> str:
    """The longest start of `text` that a result can hold `beside` its other data, and one character at least."""
    room = limits.tool_result_bytes - _RESERVE_BYTES - json_bytes(beside)
    lengths = range(1, min(len(text), room) + 1)
    longest = bisect_right(lengths, room, key=lambda length: json_bytes(text[:length]))
    return text[: max(1, longest)]


def as_utf8(text: str) -> bytes:
    """Encode text, with `?` for half of a surrogate pair, which a model's JSON can hold and UTF-8 cannot."""
    return text.encode(errors="replace")


def json_bytes(value: object) -> int:
    """The size of a value as JSON text."""
    return len(as_utf8(json.dumps(value, ensure_ascii=False)))
