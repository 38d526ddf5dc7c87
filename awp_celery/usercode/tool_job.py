"""Calls a workflow's or an operator's tool function."""

import dataclasses
import inspect
from collections.abc import Callable
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

from awp_celery.usercode import fastmcp
from awp_celery.usercode.loading import LoadError, awaited, describe, import_file


def run_tool(job: dict[str, Any]) -> Any:
    function = _load(job)
    signature = inspect.signature(function)
    declared = signature.parameters
    arguments = job["arguments"] | {name: fastmcp.Context() for name in job["contexts"]}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in declared.values())
    if "_secrets" in declared or (takes_any and job["secrets"]):
        arguments["_secrets"] = job["secrets"]
    for name, parameter in declared.items():
        if name not in arguments and type(parameter.default).__name__ == "FieldInfo":  # pydantic's Field(...)
            arguments[name] = parameter.default.get_default(call_default_factory=True)
    positional = [
        arguments.pop(name, each.default)
        for name, each in declared.items()
        if each.kind is each.POSITIONAL_ONLY
    ]
    return _plain(awaited(function(*positional, **arguments)))


def _load(job: dict[str, Any]) -> Callable[..., Any]:
    try:
        if "module" in job:
            module = import_module(job["module"])
        else:
            fastmcp.provide(Path(job["code"]))
            module = import_file(Path(job["code"], job["path"]))
        function = fastmcp.registered.get(job["name"]) or attrgetter(job["function"])(module)
        if not callable(function):
            raise TypeError(f"the decorator of {job['function']} does not return the function")
    except Exception as error:
        place = job.get("module") or job["path"]
        raise LoadError(
            f"{job['name']} cannot be loaded from {place}: {describe(error)}. "
            "Correct that, or install what it imports on the workers."
        ) from None
    loaded: Callable[..., Any] = function
    return loaded


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _plain(dataclasses.asdict(value))
    return value.model_dump(mode="json") if hasattr(value, "model_dump") else value
