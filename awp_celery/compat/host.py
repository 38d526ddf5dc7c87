"""The child's main program: load the workflow's code, run it, and report."""

import os
import sys
from collections.abc import Callable
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CoroutineType, ModuleType
from typing import Any

from awp_celery.compat import classes, parent

_AWP_MODULES = {
    "awp": ["AWPAgent"],
    "awp.agent": ["AWPAgent"],
    "awp.runtime": ["StandaloneAgent", "LLMClient", "ToolRegistry"],
    "awp.runtime.agent": ["StandaloneAgent"],
    "awp.runtime.llm": ["LLMClient"],
    "awp.runtime.tools": ["ToolRegistry"],
}


class LoadError(Exception):
    """The code cannot be imported or constructed. Trying again would not help."""


def main() -> None:
    line = parent.connect(int(sys.argv[1]))
    _provide_awp_modules()
    try:
        report = {"done": _JOBS[line.job["job"]](line.job)}
    except parent.CallFailed as error:
        report = {"uncaught": error.number}
    except LoadError as error:
        report = {"failed": "load_error", "message": str(error)}
    except BaseException as error:
        report = {"failed": "crashed", "message": _describe(error)}
    try:
        line.send(report)
    except (TypeError, ValueError, RecursionError) as error:
        line.send({"failed": "invalid_output", "message": f"Its result is not JSON: {error}."})
    os._exit(0)  # threads it left running do not keep the step waiting


def _run_agent(job: dict[str, Any]) -> Any:
    path = Path(job["path"]).resolve()
    offered = {
        "agent_dir": path.parent,
        "workflow_dir": Path.cwd(),
        "llm": classes.LLMClient(),
        "tool_registry": classes.ToolRegistry(Path.cwd()),
    }
    try:
        agent_class = getattr(_import(path), job["class_name"])
        run = agent_class(**_accepted(agent_class, offered)).run
    except parent.CallFailed:
        raise
    except Exception as error:
        raise LoadError(
            f"Class {job['class_name']} in {job['path']} cannot be loaded: {_describe(error)}"
        ) from None
    return _awaited(run(job["task"], job["state"]))


def _import(path: Path) -> ModuleType:
    sys.path[:0] = [str(path.parent), str(Path.cwd())]
    spec = spec_from_file_location(f"_awp_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _accepted(agent_class: Any, offered: dict[str, Any]) -> dict[str, Any]:
    if agent_class.__init__ is object.__init__:
        return {}
    from inspect import signature  # slow to import, and many agents have no constructor

    parameters = signature(agent_class).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


def _awaited(result: Any) -> Any:
    if isinstance(result, CoroutineType):
        import asyncio

        return asyncio.run(result)
    return result


def _provide_awp_modules() -> None:
    for name, members in _AWP_MODULES.items():
        module = sys.modules[name] = ModuleType(name)
        module.__path__ = []
        vars(module).update({member: getattr(classes, member) for member in members})
        package, _, short = name.rpartition(".")
        if package:
            setattr(sys.modules[package], short, module)


def _describe(error: BaseException) -> str:
    import traceback

    root = f"{Path.cwd()}/"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename.startswith(root)]
    where = f" (at {frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {str(error)[:2000]}{where}".replace(root, "")


_JOBS: dict[str, Callable[[dict[str, Any]], Any]] = {"agent": _run_agent}

if __name__ == "__main__":
    main()
