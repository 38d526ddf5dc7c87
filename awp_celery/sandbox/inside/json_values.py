"""Turns any Python value into JSON, and says what did not pass unchanged.

Types of other packages are known by their names or their methods, so that none has to be imported.
"""

import json
import math
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from datetime import date, time, timedelta
from enum import Enum
from types import GeneratorType
from typing import Any

# The `str` of a class from one of these modules is its whole value.
_MODULES_OF_TEXT = ("decimal", "uuid", "fractions", "ipaddress", "pydantic.networks", "zoneinfo")
# Python refuses to write or read a much longer integer in decimal.
_INTEGER_BITS = 14_000
_REPR_CHARS = 2000
_MOST_NOTES = 5
# A value is charged this for its punctuation, so that even endless empty ones use up the room.
_OVERHEAD_BYTES = 4
# A character outside the basic plane is written as two escapes.
_LONGEST_CHARACTER_BYTES = 12
# An outermost object with so few keys keeps them all, and text keeps its start, since they may say how a call ended.
_KEYS_ALWAYS_KEPT = 16
_CHARS_ALWAYS_KEPT = 200
_USUAL_DEPTH = 200


class Converter:
    """Converts one value. Afterwards `changes` lists the ways in which something was lost or disguised."""

    def __init__(
        self,
        max_bytes: int = sys.maxsize,
        max_depth: int = _USUAL_DEPTH,
        replace: Callable[[Any], Any] = lambda value: value,
    ) -> None:
        """`replace` is asked first about each value that JSON has no type for, and gives it or what stands for it."""
        # Each is a cause, and what was done about it.
        self.changes: list[tuple[str, str]] = []
        self._bytes_left = max_bytes
        self._max_depth = min(max_depth, _USUAL_DEPTH)
        self._replace = replace
        # The ids of the values that hold the one being converted.
        self._holders: list[int] = []

    def convert(self, value: Any) -> Any:
        """The value as JSON. This raises only if the value is a generator and its code does."""
        self._bytes_left -= _OVERHEAD_BYTES
        if value is None or type(value) in (bool, int, float, str):
            return self._scalar(value)
        if id(value) in self._holders:
            self.note("a value contains itself", "<cycle> stands for it")
            return "<cycle>"
        if len(self._holders) >= self._max_depth:
            self.note("a value is nested too deeply", "<too deep> stands for it")
            return "<too deep>"
        self._holders.append(id(value))
        try:
            return self._compound(self._replace(value))
        except Exception as error:
            # A generator's body runs only now, so its exception is that of the function which made it.
            if isinstance(value, GeneratorType) and len(self._holders) == 1:
                raise
            self.note(f"reading a {type(value).__name__} raised {_repr(error)}", "its repr is shown")
            return self._scalar(_repr(value))
        finally:
            self._holders.pop()

    def note(self, cause: str, effect: str) -> None:
        if (cause, effect) not in self.changes and len(self.changes) < _MOST_NOTES:
            self.changes.append((cause, effect))

    def _scalar(self, value: bool | int | float | str | None) -> Any:
        if isinstance(value, str):
            return self._text(value)
        if isinstance(value, float) and not math.isfinite(value):
            self.note("JSON has no NaN or infinity", "they are shown as text")
            return self._text(json.dumps(value))
        if isinstance(value, int) and value.bit_length() > _INTEGER_BITS:
            self.note("an integer is too long", "it is shown in hexadecimal")
            return self._text(hex(value))
        self._bytes_left -= len(repr(value))
        return value

    def _text(self, text: str) -> str:
        size = len(json.dumps(text))
        if size > self._bytes_left and len(text) > _CHARS_ALWAYS_KEPT:
            self._note_cut()
            text = text[: max(self._bytes_left // _LONGEST_CHARACTER_BYTES, _CHARS_ALWAYS_KEPT)]
        self._bytes_left -= size
        return text

    def _compound(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return self._object(value)
        if isinstance(value, set | frozenset):
            return sorted(self._array(value), key=repr)  # A replay must be given the same order.
        if isinstance(value, list | tuple):
            return self._array(value)
        if isinstance(value, bytes | bytearray | memoryview):
            return self._bytes(bytes(value))
        simpler = _simpler(value)
        if simpler is not value:
            return self.convert(simpler)
        if isinstance(value, Iterator | Collection) and not isinstance(value, type):
            return self._array(value)
        self.note(f"a {type(value).__name__} cannot be written as JSON", "its repr is shown")
        return self._text(_repr(value))

    def _array(self, items: Iterable[Any]) -> list[Any]:
        converted = []
        for item in items:
            if self._bytes_left <= 0:
                self._note_cut()
                break
            converted.append(self.convert(item))
        return converted

    def _object(self, mapping: Mapping[Any, Any]) -> dict[str, Any]:
        keeps_all = len(self._holders) == 1 and len(mapping) <= _KEYS_ALWAYS_KEPT
        converted: dict[str, Any] = {}
        for key, item in mapping.items():
            if self._bytes_left <= 0 and not keeps_all:
                self._note_cut()
                break
            name = self.convert(key)
            if not isinstance(name, str):
                name = json.dumps(name, ensure_ascii=False)
                self._bytes_left -= len(name)
            while name in converted:
                self.note("two keys are the same as text", "the later has a ' added")
                name += "'"
            converted[name] = self.convert(item)
        return converted

    def _bytes(self, data: bytes) -> str:
        try:
            return self._text(data.decode())
        except UnicodeDecodeError:
            from base64 import b64encode

            self.note("some bytes are not UTF-8", "they are shown in base64")
            return self._text(b64encode(data).decode())

    def _note_cut(self) -> None:
        self.note("the value is too large", "only its start was read")


def exact_json(value: Any) -> Any:
    """The value as JSON. Raises TypeError if any of it would be lost or disguised."""
    converter = Converter()
    converted = converter.convert(value)
    if converter.changes:
        cause, _ = converter.changes[0]
        raise TypeError(cause)
    return converted


def _simpler(value: Any) -> Any:
    """The same value in a type that is nearer to JSON, or the very value if none is known."""
    if isinstance(value, type):
        return value
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return _duration(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if any(each.__module__ in _MODULES_OF_TEXT for each in type(value).__mro__):
        return str(value)
    return _contents(value)


def _contents(value: Any) -> Any:
    """What a record, a table or an array holds. Anything else is given back as it is."""
    # The class is asked, because some objects claim to have every attribute.
    kind = type(value)
    if hasattr(kind, "model_dump"):
        try:
            as_json = value.model_dump(mode="json", by_alias=True)
        except ValueError:  # One of its fields has no JSON form that pydantic knows.
            return value.model_dump(by_alias=True)
        return _with_non_finite(as_json, value.model_dump(by_alias=True))
    if hasattr(kind, "__dataclass_fields__"):
        from dataclasses import fields

        return {each.name: getattr(value, each.name) for each in fields(value)}
    if hasattr(kind, "to_dict"):  # pandas, and the objects of many SDKs
        return value.to_dict()
    if hasattr(kind, "_asdict"):  # a row of SQLAlchemy's
        return value._asdict()
    if hasattr(kind, "keys") and hasattr(kind, "__getitem__"):  # a row of sqlite3's
        return dict(value)
    if hasattr(kind, "tolist"):  # numpy, whose finest times would become bare integers
        is_time = getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m")
        return (value.astype(str) if is_time else value).tolist()
    return value


def _with_non_finite(as_json: Any, as_python: Any) -> Any:
    """Pydantic's JSON of a value, with each NaN and infinity back where it wrote null."""
    if as_json is None and isinstance(as_python, float) and not math.isfinite(as_python):
        return as_python
    if isinstance(as_json, dict) and isinstance(as_python, dict) and len(as_json) == len(as_python):
        return dict(zip(as_json, map(_with_non_finite, as_json.values(), as_python.values()), strict=True))
    if isinstance(as_json, list) and isinstance(as_python, Collection) and len(as_json) == len(as_python):
        return list(map(_with_non_finite, as_json, as_python))
    return as_json


def _duration(value: timedelta) -> str:
    """A duration in ISO 8601, which is how a tool's parameter takes one."""
    sign = "-" if value < timedelta(0) else ""
    length = abs(value)
    seconds = f"{length.seconds}.{length.microseconds:06}".rstrip("0").removesuffix(".")
    days = f"{length.days}D" if length.days else ""
    return f"{sign}P{days}T{seconds}S"


def _repr(value: Any) -> str:
    try:
        return repr(value)[:_REPR_CHARS]
    except Exception:
        return f"<{type(value).__name__}>"
