"""Imports a workflow's files, and says briefly what went wrong in them."""

import sys
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CoroutineType, ModuleType
from typing import Any

from awp_celery.usercode.parent import line


class LoadError(Exception):
    """The code cannot be imported or constructed. Trying again would not help."""


def import_file(path: Path) -> ModuleType:
    sys.path[:0] = [str(path.parent), line().job["code"]]
    spec = spec_from_file_location(f"_awp_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def function_named(name: str) -> Any:
    """`module:function`, from the workflow's folder or from what is installed."""
    module, _, function = name.partition(":")
    sys.path.insert(0, line().job["code"])
    try:
        return getattr(import_module(module), function)
    except Exception as error:
        raise LoadError(f"{name} cannot be loaded: {describe(error)}") from None


def awaited(result: Any) -> Any:
    if isinstance(result, CoroutineType):
        import asyncio

        return asyncio.run(result)
    return result


def describe(error: BaseException) -> str:
    import traceback

    root = f"{line().job['code']}/"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename.startswith(root)]
    where = f" (at {frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {str(error)[:2000]}{where}".replace(root, "")
