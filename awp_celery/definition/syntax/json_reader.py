"""A workflow's JSON files, within the size limits and with errors that name their cause."""

import json
import math
import re
from typing import Any

from awp_celery.definition.files.text import decode
from awp_celery.definition.syntax.report import Place
from awp_celery.definition.syntax.yaml_errors import FENCE
from awp_celery.limits import Limits

UNREADABLE: Any = object()

# Each is tried where the parser stopped, which for a last comma depends on Python's version.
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
        json.dumps(value, ensure_ascii=False).encode()
    except RecursionError:
        limits.refuse_depth(place.file)
    except json.JSONDecodeError as error:
        Place(place.file, error.lineno, place.report).error(rule, *_explain(error))
    except UnicodeError:
        place.error(rule, "A `\\u` escape is half of a surrogate pair.", "Write the character itself.")
    except _Repeated as error:
        found = list(re.finditer(rf'"{re.escape(error.args[0])}"\s*:', text))
        line = text.count("\n", 0, found[-1].start()) + 1 if len(found) == 2 else None
        message = f"The key `{error.args[0]}` is set twice in one object."
        Place(place.file, line, place.report).error(rule, message, "Keep one of them.")
    except ValueError as error:
        place.error(rule, f"This is not valid JSON: {error}.", "Correct it.")
    else:
        return value
    return UNREADABLE


class _Repeated(Exception):
    """Carries the key."""


def _explain(error: json.JSONDecodeError) -> tuple[str, str]:
    before = len(error.doc[: error.pos].rstrip()) - 1
    starts = (error.pos, before) if error.doc[before : before + 1] == "," else (error.pos,)
    for pattern, told in _CAUSES:
        if any(pattern.match(error.doc, start) for start in starts):
            return told
    return f"This is not valid JSON: {error.msg}.", "Correct it."


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise _Repeated(key)
        result[key] = value
    return result


def _finite(literal: str) -> float:
    if not math.isfinite(number := float(literal)):
        raise ValueError(f"{literal[:20]} is not a JSON number")
    return number
