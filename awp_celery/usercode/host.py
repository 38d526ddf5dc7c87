"""The child's main program: load the workflow's code, run it, and report."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from awp_celery.usercode import classes, parent
from awp_celery.usercode.loading import LoadError, awaited, describe, function_named, import_file

_AWP_MODULES = {
    "awp": ["AWPAgent"],
    "awp.agent": ["AWPAgent"],
    "awp.runtime": ["StandaloneAgent", "LLMClient", "ToolRegistry"],
    "awp.runtime.agent": ["StandaloneAgent"],
    "awp.runtime.llm": ["LLMClient"],
    "awp.runtime.tools": ["ToolRegistry"],
}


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
        report = {"failed": "crashed", "message": describe(error)}
    try:
        line.send(report)
    except (TypeError, ValueError, RecursionError) as error:
        line.send({"failed": "invalid_output", "message": f"Its result is not JSON: {error}."})
    os._exit(0)  # threads it left running do not keep the step waiting


def _run_agent(job: dict[str, Any]) -> Any:
    path = Path(job["code"], job["path"])
    offered = {
        "agent_dir": path.parent,
        "workflow_dir": Path.cwd(),
        "llm": classes.LLMClient(),
        "tool_registry": classes.ToolRegistry(Path.cwd()),
    }
    try:
        agent_class = getattr(import_file(path), job["class_name"])
        run = agent_class(**_accepted(agent_class, offered)).run
    except parent.CallFailed:
        raise
    except Exception as error:
        raise LoadError(
            f"Class {job['class_name']} in {job['path']} cannot be loaded: {describe(error)}"
        ) from None
    return awaited(run(job["task"], job["state"]))


def _accepted(agent_class: Any, offered: dict[str, Any]) -> dict[str, Any]:
    if agent_class.__init__ is object.__init__:
        return {}
    from inspect import signature  # slow to import, and many agents have no constructor

    parameters = signature(agent_class).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


def _provide_awp_modules() -> None:
    for name, members in _AWP_MODULES.items():
        module = sys.modules[name] = ModuleType(name)
        module.__path__ = []
        vars(module).update({member: getattr(classes, member) for member in members})
        package, _, short = name.rpartition(".")
        if package:
            setattr(sys.modules[package], short, module)


def _run_reducer(job: dict[str, Any]) -> Any:
    return awaited(function_named(job["name"])(job["values"]))


def _run_tool(job: dict[str, Any]) -> Any:
    from awp_celery.usercode.tool_job import run_tool

    return run_tool(job)


def _run_gates(job: dict[str, Any]) -> Any:
    from awp_celery.usercode.gates_job import run_gates

    return run_gates(job)


def _run_phase(job: dict[str, Any]) -> Any:
    from awp_celery.usercode.phase_job import check_invariant, run_phase

    return run_phase(job) if job["job"] == "phase" else check_invariant(job)


def _run_executor(job: dict[str, Any]) -> Any:
    from awp_celery.usercode.executor_job import run_executor

    return run_executor(job)


_JOBS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "agent": _run_agent,
    "executor": _run_executor,
    "tool": _run_tool,
    "gates": _run_gates,
    "reducer": _run_reducer,
    "phase": _run_phase,
    "invariant": _run_phase,
}

if __name__ == "__main__":
    main()
