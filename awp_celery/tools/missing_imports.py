"""Tells whether a tool's file imports something that this machine lacks, without running any code."""

import ast
import posixpath
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec

from awp_celery.definition.files.bundle import Bundle

# A tool's subprocess has stand-ins for these.
_PROVIDED = ("mcp", "fastmcp", "awp")


def may_lack_import(bundle: Bundle, path: str) -> bool:
    """Whether an unguarded import cannot be found, in this file or in those of the workflow that it imports.

    Only importing the file can make sure, since it may add to `sys.path`.
    """
    folders = (posixpath.dirname(path), "")
    # This grows as it is read.
    files = [path]
    for file in files:
        for module, members in _imports(bundle.text(file) or ""):
            names = [module, *(f"{module}.{member}" for member in members)]
            own = [found for name in names if (found := _own_file(bundle, folders, name))]
            files += [each for each in own if each not in files]
            if not own and not _is_installed(module):
                return True
    return False


def _imports(source: str) -> Iterator[tuple[str, list[str]]]:
    """Each module that the source is sure to import by its full name, with the members that it takes from it."""
    try:
        statements = ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError):
        return  # Validation reports this.
    for statement in statements:
        match statement:
            case ast.Import(names=names):
                yield from ((each.name, []) for each in names)
            case ast.ImportFrom(module=str(module), names=names, level=0):
                yield module, [each.name for each in names]


def _own_file(bundle: Bundle, folders: tuple[str, ...], module: str) -> str | None:
    stems = [posixpath.join(folder, *module.split(".")) for folder in folders]
    return bundle.find(*(stem + ending for stem in stems for ending in (".py", "/__init__.py")))


def _is_installed(module: str) -> bool:
    package, *inner_names = module.split(".")
    if package in _PROVIDED or package in sys.stdlib_module_names or module in sys.modules:
        return True
    try:
        found = find_spec(package)
    except (ImportError, ValueError):
        return False
    # Given a dotted name, `find_spec` would import the packages on the way.
    for name in inner_names:
        if found is None:
            break
        found = PathFinder.find_spec(name, list(found.submodule_search_locations or ()))
    return found is not None
