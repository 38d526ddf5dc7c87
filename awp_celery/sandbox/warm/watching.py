"""Watches a job's imports. It notes them for the worker, and hands over a library from ahead only if that is right."""

import builtins
import io
import os
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from awp_celery.sandbox.warm.messages import DISTURBED, LOCAL, PLAIN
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

    def __init__(self) -> None:
        # The modules that it is loading, the outermost first. There are none between imports.
        self.stack: list[str] = []
        # All that it has begun to load, and those of them that have opened a file in the working folder.
        self.modules: list[str] = []
        self.local: set[str] = set()
        self.is_disturbed = False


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
        if current.stack:
            return self._load_library(name, load)
        current.is_disturbed = self._surroundings.have_changed()
        current.modules, current.local = [], set()
        try:
            with self._watching_files():
                return self._load_library(name, load)
        finally:
            self._note(current)
            if not current.is_disturbed and not current.local:
                # What a library does as it is imported, it does in a warm process too.
                self._surroundings.accept()

    def _load_library(self, name: str, load: Load) -> Any:
        if self._shelf and self._shelf.has(name):
            if any(map(self._surroundings.is_own, self._shelf.used_by(name))):
                self._current.is_disturbed = True
            self._shelf.take(name, is_disturbed=self._current.is_disturbed)
        self._current.modules.append(name)
        self._current.stack.append(name)
        try:
            return load()
        finally:
            self._current.stack.pop()

    @contextmanager
    def _watching_files(self) -> Iterator[None]:
        """An audit hook would see more, but it can never be removed, and so would slow the whole job."""
        places = [vars(builtins), vars(io)]
        # A library may keep one of these in a class, where a function would turn into a method.
        wrappers = [partial(self._open, place["open"]) for place in places]
        for place, wrapper in zip(places, wrappers, strict=True):
            place["open"] = wrapper
        try:
            yield
        finally:
            for place, wrapper in zip(places, wrappers, strict=True):
                if place["open"] is wrapper:
                    place["open"] = wrapper.args[0]

    def _open(self, plain_open: Callable[..., Any], /, file: Any, *others: Any, **options: Any) -> Any:
        opened = plain_open(file, *others, **options)
        if isinstance(file, str | os.PathLike) and self._surroundings.is_in_folder(os.fsdecode(file)):
            self._current.local.update(self._current.stack)
        return opened

    def _note(self, done: _Import) -> None:
        lines = []
        for name in done.modules:
            if name not in sys.modules:
                continue
            word = DISTURBED if done.is_disturbed else PLAIN
            if name.partition(".")[0] in sys.stdlib_module_names:
                word = PLAIN
            elif name in done.local:
                word = LOCAL
            lines.append(f"{word} {name}\n")
        # The job may have patched `open`, and must not fail for want of notes.
        with suppress(OSError):
            file = os.open(self._notes, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(file, "".join(lines).encode(errors="replace"))
            finally:
                os.close(file)
