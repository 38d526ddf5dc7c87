"""Runs an executor that is installed as an entry point."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from awp_celery.execution import Execution, ExecutionResult
from awp_celery.usercode.loading import LoadError, awaited, describe

_GROUP = "awp_celery.executors"


def run_executor(job: dict[str, Any]) -> dict[str, Any]:
    name, installed = job["name"], entry_points(group=_GROUP)
    if name not in installed.names:
        known = ", ".join(["router", "cli", "sandbox", "bridge", *sorted(installed.names)])
        raise LoadError(f"This worker has no executor {name}. Install its package, or use one of: {known}.")
    try:
        execute = installed[name].load()
    except Exception as error:
        raise LoadError(f"The executor {name} cannot be loaded: {describe(error)}") from None
    result = awaited(execute(Execution(**job["execution"])))
    if not isinstance(result, ExecutionResult):
        raise TypeError(f"The executor {name} must return an ExecutionResult, not a {type(result).__name__}.")
    output = dict(result.output) if isinstance(result.output, Mapping) else result.output
    return {"output": output, "usage": {"tokens": result.tokens, "cost_usd": result.cost_usd}}
