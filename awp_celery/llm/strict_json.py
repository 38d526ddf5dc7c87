"""Reads and writes JSON that is safe to store and send on: finite numbers, valid Unicode, bounded depth."""

import json
import math
import re
from typing import Any

from awp_celery.limits import is_deeper

MAX_DEPTH = 128

_SURROGATE = re.compile("[\ud800-\udfff]")
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")


def _finite(literal: str) -> float:
    number = float(literal)
    if not math.isfinite(number):
        raise ValueError(f"{literal[:20]} is not a finite number")
    return number


class Rounded(float):
    """A number that was written with more digits than a float keeps."""

    written: str


def _marked_if_rounded(literal: str) -> float:
    number = _finite(literal)
    if _digits(literal) == _digits(repr(number)):
        return number
    rounded = Rounded(number)
    rounded.written = literal
    return rounded


def _digits(literal: str) -> str:
    """The significant digits of a number."""
    return literal.lower().partition("e")[0].replace(".", "").strip("-0")


# strict=False admits raw newlines and tabs inside strings, which models often write.
_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite, strict=False)
_MARKING_DECODER = json.JSONDecoder(parse_float=_marked_if_rounded, parse_constant=_finite, strict=False)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def dumps(value: object) -> str:
    return _ENCODER.encode(value)


def loads(text: str, *, marks_rounded: bool = False) -> Any:
    """Parse `text` or raise ValueError. Lone surrogates become U+FFFD. `marks_rounded` asks for `Rounded` numbers."""
    decoder = _MARKING_DECODER if marks_rounded else _DECODER
    if not text.isascii():
        text = _SURROGATE.sub("\ufffd", text)
    try:
        value = decoder.decode(text)
    except RecursionError:
        raise _too_deep() from None
    may_be_too_deep = text.count("{") + text.count("[") > MAX_DEPTH
    if may_be_too_deep and is_deeper(value, MAX_DEPTH):
        raise _too_deep()
    if _SURROGATE_ESCAPE.search(text):
        # Decoding has joined every proper pair, so those that remain are lone.
        return _DECODER.decode(_SURROGATE.sub("\ufffd", dumps(value)))
    return value


def _too_deep() -> ValueError:
    return ValueError(f"nested more than {MAX_DEPTH} levels deep")
