"""Mends the slips that models make in arguments: "3" for 3, and a null for something that they mean to leave out.

Only what the schema refuses is touched, so a value that fits arrives as it was given. The validator's errors say
where that is, at any depth and behind any `$ref`.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any

from jsonschema import ValidationError

from awp_celery.definition import schema_check
from awp_celery.json_object import Json
from awp_celery.sized_cache import cached_by_text

# A round can uncover more slips, as when text turns out to be an object that holds a "3".
_ROUNDS = 8
_LEFT_OUT = object()
_READ_FROM_TEXT = {
    bool: {"boolean"},
    int: {"integer", "number"},
    float: {"number"},
    list: {"array"},
    dict: {"object"},
}

# The keys and indexes that lead to a value, and what it becomes.
_Mends = dict[tuple[str | int, ...], Any]


def mended(schema: Json, given: Json) -> tuple[Json, str | None]:
    """The arguments without their slips, and a sentence on how they still break the schema, if they do.

    Raises UnusableSchema.
    """
    if reason := _why_unusable(json.dumps(schema)):
        raise schema_check.UnusableSchema(reason)
    arguments = given
    for _ in range(_ROUNDS):
        errors = list(schema_check.errors(schema, arguments, exact_integers=True))
        if not errors:
            return arguments, None
        mends = {path: value for error in errors for path, value in _mends(error).items()}
        if not mends:
            break
        arguments = _applied(mends, arguments)
    return arguments, schema_check.breaches(schema, arguments)


def parse_json(text: str) -> Any:
    """The value that JSON text spells. Raises ValueError for a NaN or an infinity too, which cannot be stored."""
    value = json.loads(text)
    json.dumps(value, allow_nan=False)
    return value


@cached_by_text
def _why_unusable(schema_text: str) -> str | None:
    """This is kept, since checking a tool's schema takes far longer than checking a call against it."""
    fault = schema_check.fault(json.loads(schema_text))
    return f"{fault.json_path}: {fault.message}." if fault else None


def _mends(error: ValidationError) -> _Mends:
    """The changes that would answer one error. There are none if it is no slip."""
    path = tuple(error.absolute_path)
    value = error.instance
    rules: Any = error.schema
    if value is None:
        is_member = bool(path) and isinstance(path[-1], str)
        return {path: _LEFT_OUT} if is_member else {}
    if error.context:
        return _mends_for_one_choice(error.context)
    if error.validator in ("additionalProperties", "unevaluatedProperties") and isinstance(value, dict):
        unknown = value.keys() - rules.get("properties", {}).keys()
        return {(*path, name): _LEFT_OUT for name in unknown if value[name] is None}
    if not path:
        return {}
    for reading in _readings(value):
        if _answers(error, reading):
            return {path: reading}
    return {}


def _mends_for_one_choice(errors: Iterable[ValidationError]) -> _Mends:
    """The fewest changes that answer all the errors of one choice of an `anyOf` or a `oneOf`."""
    by_choice: dict[str | int | None, list[_Mends]] = defaultdict(list)
    for error in errors:
        choice = error.relative_schema_path[0] if error.relative_schema_path else None
        by_choice[choice].append(_mends(error))
    possible = [
        {path: value for mends in needed for path, value in mends.items()}
        for needed in by_choice.values()
        if all(needed)
    ]
    return min(possible, key=len, default={})


def _readings(value: Any) -> list[Any]:
    """What else the value may stand for: the JSON that its text spells, and the integer that it equals."""
    readings = []
    if isinstance(value, str):
        with suppress(ValueError, RecursionError):
            value = parse_json(value)
            if type(value) in _READ_FROM_TEXT:
                readings.append(value)
    if isinstance(value, float) and value.is_integer():
        readings.append(int(value))
    return readings


def _answers(error: ValidationError, reading: Any) -> bool:
    """Whether another reading of a value is what the broken rule asks for."""
    asked = error.validator_value
    listed: Sequence[Any] = asked if isinstance(asked, list) and error.validator != "const" else [asked]
    if error.validator == "type":
        return any(name in listed for name in _READ_FROM_TEXT[type(reading)])
    if error.validator in ("enum", "const"):
        return any(type(each) is type(reading) and each == reading for each in listed)
    return False


def _applied(mends: _Mends, arguments: Json) -> Json:
    changed = deepcopy(arguments)
    for (*way, last), value in mends.items():
        holder: Any = changed
        for step in way:
            holder = holder[step]
        if value is _LEFT_OUT:
            del holder[last]
        else:
            holder[last] = value
    return changed
