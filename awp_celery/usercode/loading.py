"""Imports a workflow's files, and says briefly what went wrong in them."""

import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CoroutineType, ModuleType
from typing import Any

from awp_celery.usercode.parent import line

_ERROR_SHOWN_CHARS = 2000


class LoadError(Exception):
    """The code cannot be imported or constructed. Trying again would not help."""


def import_file(path: Path) -> ModuleType:
    """Run a file of the workflow as a module. It can import from its own folder and from the workflow's."""
    sys.path[:0] = [str(path.parent), line().job["code"]]
    module_spec = spec_from_file_location(f"_awp_{path.stem}", path)
    assert module_spec is not None and module_spec.loader is not None
    module = module_from_spec(module_spec)
    sys.modules[module_spec.name] = module
    module_spec.loader.exec_module(module)
    return module


def function_named(name: str) -> Any:
    """The function that `module:function` names, from the workflow's folder or from what is installed."""
    module, _, function = name.partition(":")
    sys.path.insert(0, line().job["code"])
    try:
        return getattr(import_module(module), function)
    except Exception as error:
        raise LoadError(f"{name} cannot be loaded: {describe(error)}") from None


def add_module(module: ModuleType, members: Mapping[str, object]) -> None:
    """Fill a module that has no file, and have `import` find it. Its package, if any, must have been added first."""
    sys.modules[module.__name__] = module
    vars(module).update(members)
    package, _, short_name = module.__name__.rpartition(".")
    if package:
        setattr(sys.modules[package], short_name, module)


def awaited(result: Any) -> Any:
    """The value of a call to the workflow's code. If the function was `async`, this runs it to its end."""
    if isinstance(result, CoroutineType):
        import asyncio

        return asyncio.run(result)
    return result


def describe(error: BaseException) -> str:
    """An exception's type and text, with the last place in the workflow's own files that it passed through."""
    import traceback

    root = f"{line().job['code']}/"
    text = f"{type(error).__name__}: {str(error)[:_ERROR_SHOWN_CHARS]}"
    frames = traceback.extract_tb(error.__traceback__)
    own_frames = [frame for frame in frames if frame.filename.startswith(root)]
    if own_frames:
        text += f" (at {own_frames[-1].filename}:{own_frames[-1].lineno})"
    return text.replace(root, "")
