"""Imports the libraries in a warm process, and finds those that only a job may import."""

import builtins
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from awp_celery.sandbox.warm.watching import Load, around_imports


class _Refused(BaseException):
    """Ends an import that must be left to the job. A library's `except Exception` lets it pass."""


class Importer:
    def __init__(self, left_out: Collection[str], withheld: Collection[str]) -> None:
        """`withheld` names the variables whose values differ from job to job."""
        self._withheld = withheld
        # The modules that are being imported, the outermost first.
        self._stack: list[str] = []
        # This grows by each module whose import had to be broken off. The process is of no use then.
        self.left_out = set(left_out)
        # Why the first of those was.
        self.reason = ""
        # The top-level packages that each one has imported, or tried to.
        self.uses: dict[str, set[str]] = {}

    def import_all(self, libraries: Sequence[str]) -> None:
        with self._watching():
            for module in libraries:
                if module not in sys.modules and not self._is_left_out(module):
                    self._import(module)

    def _import(self, module: str) -> None:
        try:
            __import__(module)
        except BaseException as error:
            is_absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
            if not is_absent:
                self.left_out.add(module)
                # The error's text is left out, because it may quote a secret from the environment.
                self.reason = self.reason or f"importing {module} raised {type(error).__name__}"

    def _is_left_out(self, module: str) -> bool:
        while module and module not in self.left_out:
            module = module.rpartition(".")[0]
        return bool(module)

    def _load(self, module: str, load: Load) -> Any:
        if module in self.left_out:
            self._refuse(f"imports {module}, which is left to the job")
        self._note_use(module)
        self.uses.setdefault(module.partition(".")[0], set())
        self._stack.append(module)
        try:
            return load()
        finally:
            self._stack.pop()

    def _note_use(self, module: str) -> None:
        if self._stack:
            self.uses[self._stack[-1].partition(".")[0]].add(module.partition(".")[0])

    def _refuse(self, because: str) -> NoReturn:
        self.left_out.update(self._stack)
        self.reason = self.reason or f"{''.join(self._stack[-1:])} {because}"
        raise _Refused

    @contextmanager
    def _watching(self) -> Iterator[None]:
        plain_import = builtins.__import__
        plain_environment = type(os.environ)

        # Only this sees an import of what is loaded already. Its parameters are named as those of `__import__`.
        def noting_import(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> Any:
            if not level:
                self._note_use(name)
            return plain_import(name, globals, locals, fromlist, level)

        def read(environment: Any, name: str) -> Any:
            if name in self._withheld:
                self._refuse(f"reads {name} as it is imported, and each job has its own")
            return plain_environment.__getitem__(environment, name)

        def list_names(environment: Any) -> Iterator[str]:
            # Whoever copies or searches the environment then goes on to read these, if it wants them.
            yield from plain_environment.__iter__(environment)
            yield from self._withheld

        watched = type("Watched", (plain_environment,), {"__getitem__": read, "__iter__": list_names})
        undo = around_imports(self._load)
        vars(builtins)["__import__"] = noting_import
        os.environ.__class__ = watched
        try:
            yield
        finally:
            os.environ.__class__ = plain_environment
            if builtins.__import__ is noting_import:  # A library may have put its own there.
                builtins.__import__ = plain_import
            undo()
