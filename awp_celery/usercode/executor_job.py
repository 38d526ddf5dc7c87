"""The job that runs an executor which is installed as an entry point."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from awp_celery.execution import Execution, ExecutionResult
from awp_celery.usercode.loading import LoadError, awaited, describe

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import ExecutorAnswer, ExecutorJob

_GROUP = "awp_celery.executors"
_BUILT_IN = ("router", "cli", "sandbox", "bridge")


def run_executor(job: "ExecutorJob") -> "ExecutorAnswer":
    name = job["name"]
    execute = _load(name)
    result = awaited(execute(Execution(**job["execution"])))
    if not isinstance(result, ExecutionResult):
        raise TypeError(f"The executor {name} must return an ExecutionResult, not a {type(result).__name__}.")
    output = dict(result.output) if isinstance(result.output, Mapping) else result.output
    return {"output": output, "usage": {"tokens": result.tokens, "cost_usd": result.cost_usd}}


def _load(name: str) -> Any:
    installed = entry_points(group=_GROUP)
    if name not in installed.names:
        known = ", ".join([*_BUILT_IN, *sorted(installed.names)])
        raise LoadError(f"This worker has no executor {name}. Install its package, or use one of: {known}.")
    try:
        return installed[name].load()
    except Exception as error:
        raise LoadError(f"The executor {name} cannot be loaded: {describe(error)}") from None
