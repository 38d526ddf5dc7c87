"""Tells whether a job's code has changed something that a library may read as it is imported."""

import os
import sys
from collections.abc import Collection
from importlib.machinery import PathFinder
from types import ModuleType


class Surroundings:
    """The variables, the working folder, the search path, and the members of top-level modules."""

    def __init__(self, folders: Collection[str]) -> None:
        self._folders = folders
        self._path = list(sys.path)
        self._own: set[str] = set()
        self._modules: dict[str, tuple[object, dict[str, object]]] = {}
        self.accept()

    def accept(self) -> None:
        """Take the variables and the modules as they are now for unchanged."""
        self._variables = dict(os.environ)
        for name, module in list(sys.modules.items()):
            if "." not in name and not name.startswith("_") and name not in self._own:
                self._modules[name] = (module, _members(module).copy())

    def have_changed(self) -> bool:
        """An addition to the search path is no change by itself. It matters only to the modules that it offers."""
        try:
            folder = os.getcwd()  # noqa: PTH109
        except OSError:
            return True
        kept_path = list(dict.fromkeys(entry for entry in sys.path if entry in self._path))
        return (
            folder not in self._folders
            or kept_path != list(dict.fromkeys(self._path))
            or dict(os.environ) != self._variables
            or any(_is_patched(name, *former) for name, former in list(self._modules.items()))
        )

    def is_in_folder(self, path: str) -> bool:
        """Whether the path is in the job's working folder."""
        return not path.startswith("/") or any(path.startswith(f"{folder}/") for folder in self._folders)

    def is_own(self, module: str) -> bool:
        """Whether it comes from the workflow's folders, or from one that the code has added to the search path."""
        top = module.partition(".")[0]
        if top in self._own:
            return True
        found = PathFinder.find_spec(top, [entry for entry in sys.path if entry not in self._path])
        if found is None:
            return False
        if found.origin is None:  # A folder with no `__init__.py`, such as `agents`, hides no library.
            installed = PathFinder.find_spec(top, self._path)
            if installed and installed.origin:
                return False
        self._own.add(top)
        return True


def _is_patched(name: str, module: object, members: dict[str, object]) -> bool:
    if sys.modules.get(name) is not module:
        return True
    now = _members(module)
    is_standard = name in sys.stdlib_module_names
    for key, former in members.items():
        if now.get(key) is former or key.startswith("_"):
            continue
        # The standard library fills in some of its own values at first use, such as `tempfile.tempdir`.
        if not is_standard or callable(former):
            return True
    return False


def _members(module: object) -> dict[str, object]:
    """Asking a lazy module for an attribute could load it, so this goes around its class."""
    if not issubclass(type(module), ModuleType):
        return {}
    members: dict[str, object] = object.__getattribute__(module, "__dict__")
    return members
