"""YAML values that remember where and how they were written."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

# The keys and list positions that lead from the top of a document to one value.
KeyPath = tuple[str | int, ...]
# What a value is wanted as. As `text`, a number keeps its digits. As `data`, which is for values that have
# no declared type, `no` is false as in YAML 1.1.
Expected = Literal["anything", "text", "data"]

_TRUTH = {"yes": True, "on": True, "no": False, "off": False}
_BOOLEANS = {**_TRUTH, "true": True, "false": False}


class YamlMap(dict[str, Any]):
    """A dict that knows the line of each key."""

    __slots__ = ("lines", "spellings")

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}
        # What the author called each key that a dialect moved here. It is "" for a key that nobody wrote.
        self.spellings: dict[str, str] = {}

    def put(self, key: str, value: Any, line: int, spelling: str | None = None) -> None:
        self[key] = value
        self.lines[key] = line
        if spelling is not None:
            self.spellings[key] = spelling

    @classmethod
    def of(cls, line: int, **entries: Any) -> "YamlMap":
        """A map that stands for a shorter form written on this line."""
        created = cls()
        for key, value in entries.items():
            created.put(key, value, line, spelling="")
        return created


class YamlList(list[Any]):
    """A list that knows the line of each item."""

    __slots__ = ("lines",)

    def __init__(self) -> None:
        self.lines: list[int] = []

    def put(self, value: Any, line: int) -> None:
        self.append(value)
        self.lines.append(line)

    def entries(self) -> list[tuple[Any, int]]:
        """Each item with its line."""
        return list(zip(self, self.lines, strict=True))


class BareWord(str):
    """An unquoted yes, no, on or off: a name in some places and a boolean in others."""

    @staticmethod
    def matches(text: str) -> bool:
        return text.lower() in _TRUTH


class WrittenFloat(float):
    """A number that keeps its digits, since `1.10` is not `1.1` when it is a version."""

    written: str


class WrittenInt(int):
    """A whole number that Python would write in another way, such as `+4930123` or `1_000`."""

    written: str


def as_boolean(value: Any) -> bool | None:
    """The boolean that a value spells, quoted or not, or None if it spells none."""
    if isinstance(value, str):
        return _BOOLEANS.get(value.strip().lower())
    return value if isinstance(value, bool) else None


def plain(value: Any, expected: Expected = "anything") -> Any:
    """A copy of the value in built-in types, without its lines and spellings."""
    if isinstance(value, dict):
        return {key: plain(item, expected) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item, expected) for item in value]
    if isinstance(value, BareWord):
        return as_boolean(value) if expected == "data" else str(value)
    if isinstance(value, WrittenFloat | WrittenInt):
        if expected == "text":
            return value.written
        return value + 0  # the sum is a built-in int or float
    return value


def clone(value: Any) -> Any:
    """A deep copy of the value that keeps its lines and spellings."""
    if isinstance(value, YamlMap):
        copied_map = YamlMap()
        for key, item in value.items():
            copied_map.put(key, clone(item), value.lines[key], value.spellings.get(key))
        return copied_map
    if isinstance(value, YamlList):
        copied_list = YamlList()
        for item, line in value.entries():
            copied_list.put(clone(item), line)
        return copied_list
    return value


def maps_at(root: Any, pattern: str, path: KeyPath = ()) -> Iterator[tuple[KeyPath, YamlMap]]:
    """Each map that matches a dotted pattern, with its path. In the pattern, `*` is every item of a list."""
    key, _, rest = pattern.partition(".")
    if not key:
        if isinstance(root, YamlMap):
            yield path, root
    elif key == "*" and isinstance(root, YamlList):
        for index, item in enumerate(root):
            yield from maps_at(item, rest, (*path, index))
    elif isinstance(root, YamlMap) and key in root:
        yield from maps_at(root[key], rest, (*path, key))


def locate(root: YamlMap, path: Sequence[str | int]) -> tuple[int, str]:
    """The line of a key, and its dotted name as the author wrote it.

    For a key that is not in the document, the line is that of the nearest thing around it.
    """
    line = min(root.lines.values(), default=1)
    name = ""
    value: Any = root
    for step in path:
        written = str(step)
        if isinstance(value, YamlList) and isinstance(step, int) and step < len(value):
            line = value.lines[step]
            value = value[step]
        elif isinstance(value, YamlMap) and isinstance(step, str) and step in value:
            line = value.lines[step]
            written = value.spellings.get(step, step)
            value = value[step]
        else:
            value = None
        if isinstance(step, int):
            name += f"[{step}]"
        elif written:
            name += f".{written}" if name else written
    return line, name
