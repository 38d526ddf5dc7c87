"""The job that calls the function behind a workflow's or an operator's tool."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from awp_celery.json_object import Json
from awp_celery.usercode import fastmcp
from awp_celery.usercode.loading import LoadError, awaited, describe, import_file

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import ToolJob


def run_tool(job: "ToolJob") -> Any:
    function = _load(job)
    declared = inspect.signature(function).parameters
    arguments = _arguments_for(declared, job)
    positional = []
    for name, parameter in declared.items():
        if parameter.kind is parameter.POSITIONAL_ONLY:
            positional.append(arguments.pop(name, parameter.default))
    result = awaited(function(*positional, **arguments))
    return _plain(result)


def _arguments_for(declared: Mapping[str, inspect.Parameter], job: "ToolJob") -> Json:
    """The call's own arguments, with the contexts, secrets and defaults that the function expects of its server."""
    arguments = job["arguments"] | {name: fastmcp.Context() for name in job["contexts"]}
    takes_any_keyword = any(each.kind is each.VAR_KEYWORD for each in declared.values())
    if "_secrets" in declared or (takes_any_keyword and job["secrets"]):
        arguments["_secrets"] = job["secrets"]
    for name, parameter in declared.items():
        # pydantic's `Field(...)` holds the real default. It is known by name, so that pydantic need not be imported.
        if name not in arguments and type(parameter.default).__name__ == "FieldInfo":
            arguments[name] = parameter.default.get_default(call_default_factory=True)
    return arguments


def _load(job: "ToolJob") -> Callable[..., Any]:
    try:
        module = _import_module_of(job)
        function: Callable[..., Any] = fastmcp.registered.get(job["name"]) or attrgetter(job["function"])(
            module
        )
        if not callable(function):
            raise TypeError(f"the decorator of {job['function']} does not return the function")
    except Exception as error:
        place = job.get("module") or job["path"]
        raise LoadError(
            f"{job['name']} cannot be loaded from {place}: {describe(error)}. "
            "Correct that, or install what it imports on the workers."
        ) from None
    return function


def _import_module_of(job: "ToolJob") -> ModuleType:
    if "module" in job:
        return import_module(job["module"])
    fastmcp.provide(Path(job["code"]))
    return import_file(Path(job["code"], job["path"]))


def _plain(value: Any) -> Any:
    """The value with each dataclass and pydantic model in it turned into a dict."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _plain(dataclasses.asdict(value))
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    return value
