"""The main program of the subprocess. It takes one job from the worker, runs it, and reports how it ended."""

import os
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from awp_celery.sandbox.warm.messages import NOTES_VARIABLE
from awp_celery.sandbox.warm.watching import Watcher, around_imports
from awp_celery.usercode import classes, parent
from awp_celery.usercode.debugging import print_traceback, show_log_records
from awp_celery.usercode.loading import LoadError, add_module, awaited, describe, function_named, import_file

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import AgentJob, JobReport, JobRequest
    from awp_celery.sandbox.warm.shelf import Shelf

# The modules of AWP's own package that a workflow's code may import, each with its members from `classes`.
_AWP_MODULES = {
    "awp": ["AWPAgent"],
    "awp.agent": ["AWPAgent"],
    "awp.runtime": ["StandaloneAgent", "LLMClient", "ToolRegistry"],
    "awp.runtime.agent": ["StandaloneAgent"],
    "awp.runtime.llm": ["LLMClient"],
    "awp.runtime.tools": ["ToolRegistry"],
}


def main() -> None:
    """The one argument is the file descriptor of the socket to the worker. A warm process has `--warm` and others."""
    _provide_awp_modules()
    show_log_records()
    shelf = _wait_to_be_forked() if sys.argv[1] == "--warm" else None
    line = parent.connect(int(sys.argv[1]))
    _watch_imports(line.job, shelf)
    report = _report_of(line.job)
    try:
        line.send(report)
    except (TypeError, ValueError, RecursionError) as error:
        line.send({"failed": "invalid_output", "message": f"Its result is not JSON: {error}."})
    # A normal exit would wait for any threads that the code left running, and so would the step.
    os._exit(0)


def _wait_to_be_forked() -> "Shelf":
    """Be a warm process. This returns only in a fork, which then has the argument of a cold start."""
    cold_modules = frozenset(sys.modules)
    from awp_celery.sandbox.warm.server import serve

    arguments = sys.argv[2:]
    del sys.argv[1:]  # Some libraries read them at import.
    channel, shelf = serve(arguments, cold_modules)
    sys.argv.append(str(channel))
    return shelf


def _watch_imports(job: "JobRequest", shelf: "Shelf | None") -> None:
    notes = os.environ.pop(NOTES_VARIABLE, "")
    if not notes and shelf is None:
        return
    folders = [str(Path.cwd())]
    if job["job"] in ("phase", "invariant"):  # We move these there ourselves.
        folders.append(str(Path("workspace").resolve()))
    around_imports(Watcher(notes, folders, shelf).load)


def _provide_awp_modules() -> None:
    for name, members in _AWP_MODULES.items():
        module = ModuleType(name)
        module.__path__ = []
        add_module(module, {member: getattr(classes, member) for member in members})


def _report_of(job: "JobRequest") -> "JobReport":
    try:
        return {"done": _run(job)}
    except parent.CallFailed as error:
        return {"uncaught": error.number}
    except LoadError as error:
        print_traceback(error.__context__)
        return {"failed": "load_error", "message": str(error)}
    except BaseException as error:
        print_traceback(error)
        return {"failed": "crashed", "message": describe(error)}


def _run(job: "JobRequest") -> Any:
    """Run a job and give its result. A job's module is imported only here, so that other jobs do not wait for it."""
    if job["job"] == "agent":
        return _run_agent(job)
    if job["job"] == "reducer":
        reducer = function_named(job["name"])
        return awaited(reducer(job["values"]))
    if job["job"] == "tool":
        from awp_celery.usercode.tool_job import run_tool

        return run_tool(job)
    if job["job"] == "describe":
        from awp_celery.usercode.tool_job import describe_tools

        return describe_tools(job)
    if job["job"] == "executor":
        from awp_celery.usercode.executor_job import run_executor

        return run_executor(job)
    if job["job"] == "validator":
        from awp_celery.usercode.validator_job import run_validator

        return run_validator(job)
    if job["job"] == "gates":
        from awp_celery.usercode.gates_job import run_gates

        return run_gates(job)
    if job["job"] == "phase":
        from awp_celery.usercode.phase_job import run_phase

        return run_phase(job)
    from awp_celery.usercode.phase_job import check_invariant

    return check_invariant(job)


def _run_agent(job: "AgentJob") -> Any:
    path = Path(job["code"], job["path"])
    offered = {
        "agent_dir": path.parent,
        "workflow_dir": Path.cwd(),
        "llm": classes.LLMClient(),
        "tool_registry": classes.ToolRegistry(Path.cwd()),
    }
    try:
        agent_class = getattr(import_file(path), job["class_name"])
        agent = agent_class(**_accepted(agent_class, offered))
        run = agent.run
    except parent.CallFailed:
        raise
    except Exception as error:
        raise LoadError(
            f"Class {job['class_name']} in {job['path']} cannot be loaded: {describe(error)}"
        ) from None
    return awaited(run(job["task"], job["state"]))


def _accepted(agent_class: Any, offered: dict[str, object]) -> dict[str, object]:
    """Those of the offered arguments that the class's constructor takes."""
    if agent_class.__init__ is object.__init__:
        return {}
    from inspect import signature  # This is slow to import, and many agents have no constructor.

    parameters = signature(agent_class).parameters
    takes_any_keyword = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if takes_any_keyword:
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


if __name__ == "__main__":
    main()
