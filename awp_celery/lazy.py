"""Attributes and other values that are worked out on first use."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Owner = TypeVar("Owner")


class cached_property(Generic[T]):
    """A property that is computed on first use and then kept on the instance. It takes no lock.

    On Python 3.11 the one in functools has a single lock for all instances of a class. With that, a step that
    waits inside a property, say for an MCP server, holds up every other step of its worker. Here two threads
    may both compute the value, and both get the one that was stored first.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        computed = self._compute(instance)
        kept: T = vars(instance).setdefault(self._compute.__name__, computed)
        return kept


def cached_on_argument(compute: Callable[[Owner], T]) -> Callable[[Owner], T]:
    """Keep a function's value on its one argument, such as a workflow, so that it lasts just as long as that does.

    The argument must never change. Neither may the value, which every caller shares.
    """
    name = f"{compute.__module__}.{compute.__qualname__}"

    @wraps(compute)
    def cached(owner: Owner) -> T:
        kept: dict[str, T] = vars(owner)
        if name not in kept:
            kept[name] = compute(owner)
        return kept[name]

    return cached
