"""Keeps the libraries that were imported ahead out of a job's sight, until it imports them.

So a fork can still import a library anew, if its code has first changed something that the library may read.
"""

import sys
import threading
from collections.abc import Collection, Mapping
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType

from awp_celery.sandbox.warm.hazards import file_of


class Shelf:
    def __init__(self, uses: Mapping[str, Collection[str]], cold_modules: Collection[str]) -> None:
        """Take libraries out of `sys.modules`. `uses` has what each top-level package imported, or tried to."""
        self._uses = {top: used for top, used in uses.items() if top not in sys.stdlib_module_names}
        self._lock = threading.RLock()
        self._packages: dict[str, dict[str, ModuleType]] = {}
        # Those with compiled code, which a process cannot load twice.
        self._compiled: set[str] = set()
        self._dropped: set[str] = set()
        hidden = self._uses.keys() - cold_modules - self.used_by("awp_celery")
        for name in list(sys.modules):
            top = name.partition(".")[0]
            if top in hidden:
                module = self._packages.setdefault(top, {})[name] = sys.modules.pop(name)
                if (file_of(module) or "").endswith(tuple(EXTENSION_SUFFIXES)):
                    self._compiled.add(top)

    def has(self, package: str) -> bool:
        return package in self._packages

    def module(self, name: str) -> ModuleType | None:
        """A module that is loaded, whether it is in sight or not."""
        return self._packages.get(name.partition(".")[0], sys.modules).get(name)

    def used_by(self, package: str) -> set[str]:
        """The package, and all that it imports directly or through others."""
        found = {package}
        queue = [package]
        for each in queue:
            new = set(self._uses.get(each, ())) - found
            found |= new
            queue += new
        return found

    def take(self, package: str, *, is_disturbed: bool) -> None:
        """Put a package in `sys.modules` with all that it uses, or drop it if it has to be imported anew."""
        with self._lock:
            used = self.used_by(package)
            if self.has(package) and (is_disturbed or used & self._dropped):
                if package not in self._compiled:
                    self._dropped.add(package)
                    del self._packages[package]
                    return
                sys.stderr.write(
                    f"`{package}` was imported ahead of this job, and has not seen what the job changed before its "
                    "own import. If that matters, declare the variable in workflow.env or set AWP_WARM_PROCESSES=0.\n"
                )
            for each in used:
                if each not in sys.modules:  # The job may have put a stand-in there.
                    sys.modules.update(self._packages.get(each, {}))
                self._packages.pop(each, None)
