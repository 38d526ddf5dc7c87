"""YAML values that remember where and how they were written."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

KeyPath = tuple[str | int, ...]
# As `text`, a number keeps its digits. As `data`, where no type says otherwise, `no` is false as in YAML 1.1.
Expected = Literal["anything", "text", "data"]

_TRUTH = {"yes": True, "on": True, "no": False, "off": False}


class YamlMap(dict[str, Any]):
    __slots__ = ("lines", "spellings")

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}
        self.spellings: dict[str, str] = {}  # for a key that was moved here: what the author called it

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
    __slots__ = ("lines",)

    def __init__(self) -> None:
        self.lines: list[int] = []

    def put(self, value: Any, line: int) -> None:
        self.append(value)
        self.lines.append(line)

    def entries(self) -> list[tuple[Any, int]]:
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
    """The value's truth if it spells one, quoted or not."""
    if isinstance(value, str):
        return {**_TRUTH, "true": True, "false": False}.get(value.strip().lower())
    return value if isinstance(value, bool) else None


def plain(value: Any, expected: Expected = "anything") -> Any:
    """The same value in built-in types."""
    if isinstance(value, dict):
        return {key: plain(item, expected) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item, expected) for item in value]
    if isinstance(value, BareWord):
        return as_boolean(value) if expected == "data" else str(value)
    if isinstance(value, WrittenFloat | WrittenInt):
        return value.written if expected == "text" else value + 0
    return value


def clone(value: Any) -> Any:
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
    """The maps at a dotted path, in which `*` stands for every item of a list."""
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
    """The line of a key, or of the nearest thing around it, and its name as the author wrote it."""
    line, name = min(root.lines.values(), default=1), ""
    value: Any = root
    for step in path:
        written = str(step)
        if isinstance(value, YamlList) and isinstance(step, int) and step < len(value):
            line, value = value.lines[step], value[step]
        elif isinstance(value, YamlMap) and isinstance(step, str) and step in value:
            line, written, value = value.lines[step], value.spellings.get(step, step), value[step]
        else:
            value = None
        if isinstance(step, int):
            name += f"[{step}]"
        elif written:
            name += f".{written}" if name else written
    return line, name
