"""Reads YAML into values that JSON can hold, with line numbers and within the size limits.

It works from the parser's events: nothing is constructed from tags, nothing recurses before the depth
is known, and an alias is weighed before it is copied.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import yaml

from awp_celery.definition.files.text import decode
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import BareWord, WrittenFloat, WrittenInt, YamlList, YamlMap, clone
from awp_celery.definition.syntax.problems import MOST_PROBLEMS, Problem
from awp_celery.definition.syntax.yaml_errors import ODD_INDENT, ODD_SPACE, explain
from awp_celery.limits import Limits, Tally

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_CONSTANTS = {"": None, "~": None, "null": None, "true": True, "false": False}
# Digits after a leading zero stay text: `007` is a name more often than an octal number.
_INTEGER = re.compile(r"[-+]?(0|[1-9](_?[0-9]){0,100})")
_FLOAT = re.compile(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[1-9][0-9]*(?=[eE][-+]))([eE][-+]?[0-9]+)?")
_CORE_TAG = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|map|seq|timestamp|merge)")
_MERGE_KEY = "<<"


def read_document(
    data: bytes, name: str, limits: Limits, tally: Tally | None = None, *, typed: bool = True
) -> tuple[YamlMap | None, list[Problem]]:
    """A file's top-level map, or None if it is unreadable, and its errors. Raises LimitExceeded.

    Files that share a `tally` share the size limits on what aliases add. Unless `typed`, values stay text.
    """
    limits.check("yaml_bytes", len(data), f"The size of {name}")
    text = decode(data)
    builder = _Builder(name, limits, tally or Tally(limits), typed)
    try:
        for event in yaml.parse(text, Loader=_LOADER):
            builder.take(event)
        return builder.finish(), builder.problems
    except yaml.YAMLError as error:
        if "nesting depth" in str(error):  # libyaml reads ahead, and can meet its own limit first
            limits.refuse_depth(name)
        builder.report(*explain(error, text))
    except _Unreadable as error:
        builder.report(*error.args)
    return None, builder.problems


class _Unreadable(Exception):
    """The rest of the file cannot be read. The arguments are a line, a message and a remedy."""


def _scalar(event: yaml.ScalarEvent) -> Any:
    """A scalar's value. Text that is quoted, or tagged as text, stays text whatever it looks like."""
    text: str = event.value
    if event.tag:
        if not event.tag.endswith(("int", "float", "bool", "null")):
            return text
    elif event.style:
        return text
    if text.lower() in _CONSTANTS:
        return _CONSTANTS[text.lower()]
    if _INTEGER.fullmatch(text):
        return _integer(text)
    if _FLOAT.fullmatch(text):
        number = WrittenFloat(text)
        if math.isfinite(number):
            number.written = text
            return number
    return BareWord(text) if BareWord.matches(text) else text


def _integer(text: str) -> int:
    number = int(text)
    if str(number) == text:
        return number
    unusual = WrittenInt(text)
    unusual.written = text
    return unusual


@dataclass(slots=True)
class _Weighed:
    """A value with what it would cost to repeat it."""

    value: Any
    values: int  # how many scalars, maps and lists it holds, counting itself
    chars: int  # the length of all its scalars
    height: int = 0  # how many levels of maps and lists it has


@dataclass(slots=True)
class _Open:
    """A map or list whose end has not been read."""

    container: YamlMap | YamlList
    line: int
    anchor: str | None
    # The file's totals when it began. What they have grown by at its end is its own weight.
    values_before: int
    chars_before: int
    height: int = 1
    key: tuple[str, int] | None = None  # a key and its line, while the key waits for its value
    merged: list[YamlMap] = field(default_factory=list)  # the maps given to `<<`


class _Builder:
    """Builds one document from the parser's events, keeping a stack of the maps and lists that are still open."""

    def __init__(self, name: str, limits: Limits, tally: Tally, typed: bool) -> None:
        self.problems: list[Problem] = []
        self._name = name
        self._limits = limits
        self._tally = tally
        self._typed = typed
        self._root: Any = None
        self._open: list[_Open] = []
        self._anchors: dict[str, _Weighed] = {}
        self._values = 0
        self._chars = 0

    def report(self, line: int, message: str, remedy: str) -> None:
        if len(self.problems) < MOST_PROBLEMS:
            self.problems.append(Problem("error", self._name, line, rule_names.YAML, message, remedy))

    def take(self, event: Any) -> None:
        line = event.start_mark.line + 1
        tag = getattr(event, "tag", None)
        if tag and not _CORE_TAG.fullmatch(tag):
            raise _Unreadable(line, f"The tag {tag} is not supported.", "Remove it, or quote the value.")
        if isinstance(event, yaml.ScalarEvent):
            self._count(1, len(event.value))
            value = self._key(event, line) if self._expects_key() else _scalar(event)
            if value is not None and not self._typed:
                value = event.value
            self._place(_Weighed(value, 1, len(event.value)), line, event.anchor)
        elif isinstance(event, yaml.CollectionStartEvent):
            container = YamlMap() if isinstance(event, yaml.MappingStartEvent) else YamlList()
            self._open.append(_Open(container, line, event.anchor, self._values, self._chars))
            self._count(1, 0)
            self._check_depth(0)
        elif isinstance(event, yaml.CollectionEndEvent):
            self._close(self._open.pop())
        elif isinstance(event, yaml.AliasEvent):
            self._repeat(str(event.anchor), line)

    def finish(self) -> YamlMap:
        if self._root is None:
            return YamlMap()
        if not isinstance(self._root, YamlMap):
            raise _Unreadable(1, "The file is not a map of keys.", "Write it as `key: value` lines.")
        # Aliases share one object until here, and later steps edit the document in place.
        root: YamlMap = clone(self._root) if self._anchors else self._root
        return root

    def _count(self, values: int, chars: int) -> None:
        self._values += values
        self._chars += chars
        if self._values > self._limits.yaml_values or self._chars > self._limits.yaml_bytes:
            subject = f"{self._name}, with its aliases expanded,"
            self._limits.check("yaml_values", self._values, subject)
            self._limits.check("yaml_bytes", self._chars, subject)

    def _check_depth(self, below: int) -> None:
        """Raise LimitExceeded if a value with this many levels would lie too deep at the current position."""
        self._limits.check("yaml_depth", len(self._open) + below, f"The nesting in {self._name}")

    def _expects_key(self) -> bool:
        if not self._open:
            return False
        parent = self._open[-1]
        return isinstance(parent.container, YamlMap) and parent.key is None

    def _key(self, event: Any, line: int) -> Any:
        # A line indented with no-break spaces is valid YAML, but would put its key in the wrong section.
        if not event.style and ODD_INDENT.match(event.value):
            raise _Unreadable(line, *ODD_SPACE)
        return event.value

    def _repeat(self, anchor: str, line: int) -> None:
        """Place the value of an alias, once its weight is known to be within the size limits."""
        if anchor not in self._anchors:
            raise _Unreadable(
                line,
                f"The alias *{anchor} has no finished &{anchor} before it.",
                "Define the anchor first, or quote text that starts with `*`.",
            )
        item = self._anchors[anchor]
        self._count(item.values, item.chars)
        subject = f"What aliases add to {self._name} and the files before it"
        self._tally.add("yaml_values", item.values, subject)
        self._tally.add("yaml_bytes", item.chars, subject)
        self._check_depth(item.height)
        self._place(item, line, None)

    def _close(self, closed: _Open) -> None:
        if isinstance(closed.container, YamlMap):
            for merged in closed.merged:
                _add_absent_keys(closed.container, merged)
        values = self._values - closed.values_before
        chars = self._chars - closed.chars_before
        self._place(_Weighed(closed.container, values, chars, closed.height), closed.line, closed.anchor)

    def _place(self, item: _Weighed, line: int, anchor: str | None) -> None:
        """Put a finished value where it belongs: at the root, in the open list, or in the open map as key or value."""
        if anchor:
            self._anchors[anchor] = item
        if not self._open:
            self._set_root(item.value, line)
            return
        parent = self._open[-1]
        parent.height = max(parent.height, item.height + 1)
        if isinstance(parent.container, YamlList):
            parent.container.put(item.value, line)
        elif parent.key is None:
            if isinstance(item.value, dict | list):
                raise _Unreadable(
                    line, "A map or list is used as a key.", "Quote text that starts with `{{`."
                )
            parent.key = (str(item.value), line)
        else:
            key, key_line = parent.key
            parent.key = None
            if key == _MERGE_KEY:
                parent.merged.extend(_maps_to_merge(item.value, key_line))
            elif key in parent.container:
                first = parent.container.lines[key]
                self.report(key_line, f"The key `{key}` is already set on line {first}.", "Keep one of them.")
            else:
                parent.container.put(key, item.value, key_line)

    def _set_root(self, value: Any, line: int) -> None:
        if self._root is None:
            self._root = value
        elif value is not None:
            raise _Unreadable(line, "A second YAML document starts here.", "Remove the `---` before it.")


def _add_absent_keys(target: YamlMap, merged: YamlMap) -> None:
    for key, value in merged.items():
        if key not in target:
            target.put(key, value, merged.lines[key])


def _maps_to_merge(value: Any, line: int) -> list[YamlMap]:
    maps = value if isinstance(value, list) else [value]
    if not all(isinstance(item, YamlMap) for item in maps):
        raise _Unreadable(line, "`<<` is given something that is not a map.", "Give it the alias of a map.")
    return maps
