"""Watches a job's imports. It notes them for the worker, and hands over a library from ahead only if that is right."""

import os
import sys
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from awp_celery.sandbox.warm.messages import DISTURBED, PLAIN
from awp_celery.sandbox.warm.surroundings import Surroundings

if TYPE_CHECKING:
    from awp_celery.sandbox.warm.shelf import Shelf

Load = Callable[[], Any]


def around_imports(wrapper: Callable[[str, Load], Any]) -> Callable[[], None]:
    """Have `wrapper` called with the name of each module to load, and a function that loads it. Give the undoing.

    Python has no public hook that also sees where an import ends, so this wraps the function that all imports go
    through.
    """
    machinery = vars(sys.modules["_frozen_importlib"])
    find_and_load = machinery["_find_and_load"]

    def wrapped(name: str, *others: Any) -> Any:
        return wrapper(name, partial(find_and_load, name, *others))

    machinery["_find_and_load"] = wrapped
    return partial(machinery.update, _find_and_load=find_and_load)


class _Import(threading.local):
    """The outermost import of a library that a thread is in."""

    # The modules that it has begun to load, or None between imports.
    modules: list[str] | None = None
    is_disturbed = False


class Watcher:
    def __init__(self, notes: str, folders: Collection[str], shelf: "Shelf | None") -> None:
        """`notes` is the file to write to. `folders` are the working folders that the job is given."""
        self._notes = notes
        self._surroundings = Surroundings(folders)
        self._shelf = shelf
        self._current = _Import()

    def load(self, name: str, load: Load) -> Any:
        if name in sys.modules or self._surroundings.is_own(name):
            return load()
        current = self._current
        if current.modules is not None:
            return self._load_library(name, load, current.modules)
        current.is_disturbed = self._surroundings.have_changed()
        modules = current.modules = []
        try:
            return self._load_library(name, load, modules)
        finally:
            current.modules = None
            self._note(modules, current.is_disturbed)
            if (
                not current.is_disturbed
            ):  # What a library does as it is imported, it does in a warm process too.
                self._surroundings.accept()

    def _load_library(self, name: str, load: Load, modules: list[str]) -> Any:
        if self._shelf and self._shelf.has(name):
            if any(map(self._surroundings.is_own, self._shelf.used_by(name))):
                self._current.is_disturbed = True
            self._shelf.take(name, is_disturbed=self._current.is_disturbed)
        modules.append(name)
        return load()

    def _note(self, modules: list[str], is_disturbed: bool) -> None:
        lines = []
        for name in modules:
            if name in sys.modules:
                is_standard = name.partition(".")[0] in sys.stdlib_module_names
                lines.append(f"{DISTURBED if is_disturbed and not is_standard else PLAIN} {name}\n")
        # The job may have patched `open`, and must not fail for want of notes.
        with suppress(OSError):
            file = os.open(self._notes, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(file, "".join(lines).encode(errors="replace"))
            finally:
                os.close(file)
