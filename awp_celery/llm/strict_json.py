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


# strict=False admits raw newlines and tabs inside strings, which models often write.
_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite, strict=False)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def dumps(value: object) -> str:
    return _ENCODER.encode(value)


def loads(text: str) -> Any:
    """Parse `text` or raise ValueError. Lone surrogates become U+FFFD."""
    if not text.isascii():
        text = _SURROGATE.sub("\ufffd", text)
    try:
        value = _DECODER.decode(text)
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
