"""Reads a workflow's JSON files, within the size limits and with errors that name their cause."""

import json
import math
import re
from typing import Any

from awp_celery.definition.files.text import decode
from awp_celery.definition.syntax.report import Place
from awp_celery.definition.syntax.yaml_errors import FENCE
from awp_celery.limits import Limits

# What is given for a file with an error. None cannot mean that, since `null` is valid JSON.
UNREADABLE: Any = object()

_SHOWN_DIGITS = 20
# Common mistakes: a pattern for the text at which the parser stopped, and the message and remedy for it.
_CAUSES = (
    (re.compile(r"\s*\Z"), ("The file is empty or cut off.", "Complete it.")),
    (re.compile(r"```"), FENCE),
    (re.compile(r"//|/\*|#"), ("JSON has no comments.", "Remove this one, or use a `$comment` key.")),
    (re.compile(r",\s*[}\]]"), ("JSON allows no comma after the last entry.", "Remove it.")),
    (re.compile("['“”]"), ("JSON text needs straight double quotes.", 'Write " here.')),
)


def read_json_file(data: bytes, place: Place, rule: str, limits: Limits) -> Any:
    """The file's value, or UNREADABLE once an error is reported. Raises LimitExceeded."""
    limits.check("yaml_bytes", len(data), f"The size of {place.file}")
    text = decode(data)
    try:
        value = json.loads(text, object_pairs_hook=_unique_keys, parse_float=_finite, parse_constant=_finite)
        limits.check_depth(value, place.file)
        json.dumps(value, ensure_ascii=False).encode()  # raises UnicodeError for half of a surrogate pair
    except RecursionError:
        limits.refuse_depth(place.file)
    except json.JSONDecodeError as error:
        Place(place.file, error.lineno, place.report).error(rule, *_explain(error))
    except UnicodeError:
        place.error(rule, "A `\\u` escape is half of a surrogate pair.", "Write the character itself.")
    except _Repeated as error:
        key = error.args[0]
        line = _line_of_repeat(key, text)
        message = f"The key `{key}` is set twice in one object."
        Place(place.file, line, place.report).error(rule, message, "Keep one of them.")
    except ValueError as error:
        place.error(rule, f"This is not valid JSON: {error}.", "Correct it.")
    else:
        return value
    return UNREADABLE


class _Repeated(Exception):
    """An object has one key twice. That key is the exception's argument."""


def _line_of_repeat(key: str, text: str) -> int | None:
    """The line on which a key is repeated, or None if the key is in the file too often to tell."""
    found = list(re.finditer(rf'"{re.escape(key)}"\s*:', text))
    if len(found) != 2:
        return None
    return text.count("\n", 0, found[1].start()) + 1


def _explain(error: json.JSONDecodeError) -> tuple[str, str]:
    """The message and the remedy for a parser's error."""
    starts = [error.pos]
    # Whether the parser stops at a trailing comma or after it depends on Python's version, so both are tried.
    before = error.doc[: error.pos].rstrip()
    if before.endswith(","):
        starts.append(len(before) - 1)
    for pattern, explanation in _CAUSES:
        if any(pattern.match(error.doc, start) for start in starts):
            return explanation
    return f"This is not valid JSON: {error.msg}.", "Correct it."


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise _Repeated(key)
        result[key] = value
    return result


def _finite(literal: str) -> float:
    number = float(literal)
    if not math.isfinite(number):
        raise ValueError(f"{literal[:_SHOWN_DIGITS]} is not a JSON number")
    return number
