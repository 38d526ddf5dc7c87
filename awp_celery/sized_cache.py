"""A cache that is bounded by the bytes that it holds, for processes that live for months."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Concatenate, Generic, ParamSpec, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
P = ParamSpec("P")

# Each entry counts for at least this, so that the bound also limits how many there are.
_LEAST_BYTES = 4096
_TEXT_CACHE_BYTES = 2 * 1024 * 1024


class SizedCache(Generic[Key, Value]):
    """Drops what was used longest ago once it holds more than `most_bytes`. Threads may share it.

    The `spared` latest entries stay whatever their size, since the largest is the costliest to make again.
    """

    def __init__(self, most_bytes: int, *, spared: int = 1) -> None:
        self.size = 0
        self._most_bytes = most_bytes
        self._spared = spared
        self._entries: OrderedDict[Key, tuple[Value, int]] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._entries)

    def keys(self) -> list[Key]:
        with self._lock:
            return list(self._entries)

    def get(self, key: Key) -> Value | None:
        entry = self._used(key)
        return entry[0] if entry else None

    def get_or_make(self, key: Key, make: Callable[[], Value], size_of: Callable[[Value], int]) -> Value:
        """The kept value, or else a new one. Two threads may both make it, and both then get the first."""
        if entry := self._used(key):
            return entry[0]
        made = make()
        size = size_of(made)
        with self._lock:
            if key in self._entries:
                return self._entries[key][0]
            self._keep(key, made, size)
        return made

    def put(self, key: Key, value: Value, size: int) -> None:
        with self._lock:
            self._keep(key, value, size)

    def resize(self, key: Key, value: Value, size: int) -> None:
        """Note the new size of a value, unless it has been dropped meanwhile."""
        with self._lock:
            if key in self._entries and self._entries[key][0] is value:
                self._keep(key, value, size)

    def pop(self, key: Key) -> Value | None:
        with self._lock:
            return self._drop(key)

    def _used(self, key: Key) -> tuple[Value, int] | None:
        with self._lock:
            entry = self._entries.get(key)
            if entry:
                self._entries.move_to_end(key)
            return entry

    def _keep(self, key: Key, value: Value, size: int) -> None:
        self._drop(key)
        counted = max(size, _LEAST_BYTES)
        self._entries[key] = (value, counted)
        self.size += counted
        while self.size > self._most_bytes and len(self._entries) > self._spared:
            self._drop(next(iter(self._entries)))

    def _drop(self, key: Key) -> Value | None:
        if key not in self._entries:
            return None
        value, size = self._entries.pop(key)
        self.size -= size
        return value


def cached_by_text(function: Callable[Concatenate[str, P], Value]) -> Callable[Concatenate[str, P], Value]:
    """Like `lru_cache`, for a function whose first argument is a text of any size, such as a schema."""
    kept: SizedCache[Hashable, Value] = SizedCache(_TEXT_CACHE_BYTES)

    @wraps(function)
    def cached(text: str, /, *args: P.args, **kwargs: P.kwargs) -> Value:
        key = (text, *args, *kwargs.items())
        return kept.get_or_make(key, lambda: function(text, *args, **kwargs), lambda _: len(text))

    return cached
