"""What `classes.py` needs to give a subclass the members that it has on AWP's reference runtime."""

from collections.abc import Iterable
from typing import Any


class Alias:
    """Another name for an attribute, to read and to assign."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else getattr(instance, self._name)

    def __set__(self, instance: object, value: object) -> None:
        setattr(instance, self._name, value)


def is_replaced(instance: object, base: type, names: Iterable[str]) -> bool:
    """Whether the instance has one of these methods from elsewhere than `base`: a subclass, or an assignment."""
    for name in names:
        method = getattr(instance, name, None)
        if method is not None and getattr(method, "__func__", None) is not getattr(base, name):
            return True
    return False


class _Section(dict[str, Any]):
    """A map from a YAML file, whose keys can also be read as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"This section has no key {name}. It has {', '.join(self)}.")
        return self[name]


def with_attributes(value: Any) -> Any:
    """The JSON value, with the keys of each object in it readable as attributes."""
    if isinstance(value, dict):
        return _Section({key: with_attributes(inner) for key, inner in value.items()})
    if isinstance(value, list):
        return [with_attributes(inner) for inner in value]
    return value
