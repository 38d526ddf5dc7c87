"""Dataclasses that are cheap to make and to copy, for the values that every step makes many of."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def read_only(cls: type[T]) -> type[T]:
    """Make a dataclass that is frozen for the type checker alone. One with `frozen=True` is several times slower to
    make. A class that users are given should still be that.
    """
    return dataclass(slots=True, unsafe_hash=True)(cls)


def as_dict(record: Any) -> dict[str, Any]:
    """A dataclass's fields, without the deep copy that makes `asdict` slow."""
    record_type: type = type(record)
    return _reader(record_type)(record)


@cache
def _reader(record_type: Any) -> Callable[[Any], dict[str, Any]]:
    names = [each.name for each in fields(record_type)]
    if len(names) <= 1:  # `attrgetter` gives a tuple only for several names.
        return lambda record: {name: getattr(record, name) for name in names}
    values_of = attrgetter(*names)
    return lambda record: dict(zip(names, values_of(record), strict=True))


if TYPE_CHECKING:  # The type checker knows which fields the standard one takes.
    from dataclasses import replace as replace
else:

    def replace(record, /, **changes):
        """A quicker `dataclasses.replace`, for a class whose `__init__` takes all of its fields."""
        return type(record)(**(as_dict(record) | changes))
