"""Fields that a workflow keeps from its other agents.

A rule is a field's name, after the names of any entries that it lies somewhere below: `ssn`, or `intake.ssn`.
"""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.definition.loading.marks import NEVER_PRIVATE
from awp_celery.json_object import Json

MASK = "[redacted]"


class Privacy:
    def __init__(self, rules: Iterable[str]) -> None:
        self._rules = [rule.split(".") for rule in rules]

    def covers(self, path: Sequence[str]) -> bool:
        """Whether the field at this path of the state is private."""
        return path[-1] not in NEVER_PRIVATE and any(_matches(rule, path) for rule in self._rules)

    def hidden(self, value: Any, *path: str) -> Any:
        """A copy without the private fields. `path` is where the value lies in the state."""
        return self._copy(value, path, keep_names=False) if self._rules else value

    def masked(self, value: Any, *path: str) -> Any:
        """A copy in which the private fields keep their names, but not their values."""
        return self._copy(value, path, keep_names=True) if self._rules else value

    def unmasked(self, result: Json, whole: Json, name: str) -> Json:
        """Restore each masked field that has come back unchanged.

        `whole` is the value of the state entry `name` before it was masked, and `result` was made from the masked copy.
        """
        shown = self.masked(whole, name)
        restored = dict(result)
        for key, item in result.items():
            if key in shown and shown[key] == item:
                restored[key] = whole[key]
        return restored

    def _copy(self, value: Any, path: tuple[str, ...], *, keep_names: bool) -> Any:
        if isinstance(value, list | tuple):
            return [self._copy(item, path, keep_names=keep_names) for item in value]
        if not isinstance(value, dict):
            return value
        copy = {}
        for name, item in value.items():
            if not self.covers((*path, name)):
                copy[name] = self._copy(item, (*path, name), keep_names=keep_names)
            elif keep_names:
                copy[name] = MASK
        return copy


def _matches(rule: Sequence[str], path: Sequence[str]) -> bool:
    if not fnmatchcase(path[-1], rule[-1]):
        return False
    # The searches share one iterator, so each of the rule's names has to come below the one before it.
    above = iter(path[:-1])
    return all(any(fnmatchcase(name, wanted) for name in above) for wanted in rule[:-1])
