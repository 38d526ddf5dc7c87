"""Checks a value against a JSON Schema, in the schema's own draft, never fetching anything."""

import heapq
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from jsonschema import Draft7Validator, Draft202012Validator, FormatChecker, SchemaError, ValidationError
from jsonschema.exceptions import UnknownType
from jsonschema.protocols import Validator
from jsonschema.validators import extend, validator_for
from referencing import Registry
from referencing.exceptions import Unresolvable
from regress import Regex, RegressError

from awp_celery.json_object import Json
from awp_celery.sized_cache import cached_by_text

_BREACHES_SHOWN = 5
_MESSAGE_CHARS = 300
# A schema that names no draft that we know is read in the first of these that it is valid in.
_USUAL_DRAFTS = (Draft202012Validator, Draft7Validator)
_SURROGATE = re.compile("[\ud800-\udfff]")
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
# ECMAScript's Unicode mode refuses a backslash before these, which other dialects allow.
_NEEDLESSLY_ESCAPED = " !\"#%&',-:;<=>@_`~"


class UnusableSchema(ValueError):
    """The schema cannot be evaluated, so nothing is known about the value. The message says why."""


def breaches(schema: Json, value: Any) -> str | None:
    """The first few ways in which the value breaks the schema, as one text, or None if the value fits.

    Raises UnusableSchema.
    """
    sentences = (f"{error.json_path}: {error.message[:_MESSAGE_CHARS]}." for error in errors(schema, value))
    # They are sorted because they come in an order that differs between processes, and this text goes into prompts.
    first = heapq.nsmallest(_BREACHES_SHOWN, sentences)
    return " ".join(first) or None


def errors(schema: Json, value: Any, *, exact_integers: bool = False) -> Iterator[ValidationError]:
    """Each way in which the value breaks the schema. Raises UnusableSchema.

    With `exact_integers`, 3.0 is no integer.
    """
    try:
        yield from _validator(json.dumps(schema), exact_integers).iter_errors(value)
    except Unresolvable as error:
        raise UnusableSchema(f"Its $ref {error.ref!r} is not in it, and nothing is fetched.") from None
    except UnknownType as error:
        raise UnusableSchema(f"{error.type!r} is not a type.") from None
    except RecursionError:
        raise UnusableSchema("It refers to itself without end, or the value is nested too deeply.") from None
    except (re.error, TypeError, AttributeError, LookupError, ArithmeticError) as error:
        raise UnusableSchema(f"One of its rules cannot be applied: {error}.") from None


def fault(schema: Json) -> SchemaError | None:
    """Why the schema is not valid in its draft, or None if it is. Its references are not looked at."""
    draft, error = _draft(json.dumps(schema))
    if error:
        return error
    patterns = FormatChecker(formats=())
    patterns.checks("regex", raises=UnusableSchema)(
        lambda text: not isinstance(text, str) or bool(_matcher(text))
    )
    try:
        draft.check_schema(schema, format_checker=patterns)
    except SchemaError as in_a_pattern:
        return in_a_pattern
    return None


@cached_by_text
def _draft(schema_text: str) -> tuple[Any, SchemaError | None]:
    """The class that reads a schema, and why the schema is not valid even for that one."""
    schema = json.loads(schema_text)
    drafts: tuple[Any, ...] = _USUAL_DRAFTS
    if isinstance(schema, dict) and isinstance(schema.get("$schema"), str):
        drafts = tuple(dict.fromkeys(validator_for(schema, default=usual) for usual in _USUAL_DRAFTS))
    faults = []
    for draft in drafts:
        try:
            # The check of formats would hold each pattern to Python's syntax.
            draft.check_schema(schema, format_checker=None)
        except SchemaError as error:
            faults.append(error)
        else:
            return draft, None
    return drafts[0], faults[0]


@cached_by_text
def _validator(schema_text: str, exact_integers: bool) -> Validator:
    schema = json.loads(schema_text)
    if isinstance(schema, dict):
        # At a `$ref` to the root, jsonschema would go back to its own class for the draft that is named there.
        schema.pop("$schema", None)
    nothing_remote: Registry[Any] = Registry()
    draft, _ = _draft(schema_text)
    validator: Validator = _with_our_patterns(draft, exact_integers)(schema, registry=nothing_remote)
    return validator


@cache
def _with_our_patterns(draft: Any, exact_integers: bool) -> Any:
    """A draft's class, changed to match patterns with `_matcher`."""

    def additional_properties(validator: Any, rules: Any, value: Any, schema: Json) -> Any:
        patterns = schema.get("patternProperties")
        if patterns and isinstance(value, dict):
            matched = {name: True for name in value if any(_matcher(each)(name) for each in patterns)}
            schema = {"properties": matched | schema.get("properties", {})}
        return draft.VALIDATORS["additionalProperties"](validator, rules, value, schema)

    keywords = {
        "pattern": _pattern,
        "patternProperties": _pattern_properties,
        "additionalProperties": additional_properties,
    }
    types = draft.TYPE_CHECKER
    if exact_integers:
        types = types.redefine("integer", lambda _, value: type(value) is int)
    return extend(draft, keywords, type_checker=types)  # type: ignore[no-untyped-call]


def _pattern(validator: Any, pattern: str, value: Any, schema: Json) -> Iterator[ValidationError]:
    if isinstance(value, str) and not _matcher(pattern)(value):
        yield ValidationError(f"{value!r} does not match {pattern!r}")


def _pattern_properties(
    validator: Any, patterns: Json, value: Any, schema: Json
) -> Iterator[ValidationError]:
    if not isinstance(value, dict):
        return
    for pattern, rules in patterns.items():
        for name in filter(_matcher(pattern), value):
            yield from validator.descend(value[name], rules, path=name, schema_path=pattern)


@cached_by_text
def _matcher(pattern: str) -> Callable[[str], object]:
    """A function that gives something true for text in which the pattern is found. Raises UnusableSchema.

    A pattern is ECMAScript's, as JSON Schema says. One that is not is read as Python's, and then as older ECMAScript.
    """
    with suppress(RegressError, UnicodeError):
        return _in_any_script(pattern, _ecmascript(_ESCAPE.sub(_as_unicode_mode_takes, pattern), "u"))
    try:
        return re.compile(pattern).search
    except re.error as error:
        unusable = UnusableSchema(f"Its pattern {pattern!r} is not a regular expression: {error}.")
    if r"\p{" in pattern.lower():  # Older ECMAScript would take that for plain letters.
        raise unusable
    try:
        return _ecmascript(pattern, "")
    except (RegressError, UnicodeError):
        raise unusable from None


def _in_any_script(pattern: str, matches: Callable[[str], bool]) -> Callable[[str], object]:
    """ECMAScript's `\\w` is only ASCII. An author who knows Python means any letter, so that reading passes too."""
    if "w" not in _ESCAPE.findall(pattern):
        return matches
    try:
        in_python = re.compile(pattern)
    except re.error:
        return matches
    return lambda text: matches(text) or (not text.isascii() and in_python.search(text))


def _as_unicode_mode_takes(escape: re.Match[str]) -> str:
    return f"\\x{ord(escape[1]):02x}" if escape[1] in _NEEDLESSLY_ESCAPED else escape[0]


def _ecmascript(pattern: str, flags: str) -> Callable[[str], bool]:
    regex = Regex(pattern, flags)
    # regress takes only text that UTF-8 can spell.
    return lambda text: regex.find(_SURROGATE.sub("\ufffd", text)) is not None
