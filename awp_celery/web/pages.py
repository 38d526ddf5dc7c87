"""Cuts a long list into pages, so that only what is on the screen is worked out and sent."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, TypedDict, TypeVar

Item = TypeVar("Item")
Shown = TypeVar("Shown")


class Page(TypedDict, Generic[Shown]):
    items: list[Shown]
    # Pages count from 1.
    number: int
    pages: int
    # How many items all the pages have.
    total: int


def page_of(items: Sequence[Item], number: int, size: int, show: Callable[[Item], Shown]) -> Page[Shown]:
    """The page of this number, or the last one if there are not so many."""
    pages = max(1, math.ceil(len(items) / size))
    number = min(number, pages)
    start = (number - 1) * size
    shown = [show(item) for item in items[start : start + size]]
    return {"items": shown, "number": number, "pages": pages, "total": len(items)}
