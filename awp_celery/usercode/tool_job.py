"""The jobs that call the function behind a workflow's or an operator's tool, and that describe a file's tools."""

import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from awp_celery.sandbox.inside.json_values import Converter
from awp_celery.tools.errors import ToolError
from awp_celery.tools.imported_function import ImportedFunction
from awp_celery.tools.signatures import secret_names, true_hints
from awp_celery.usercode import fastmcp
from awp_celery.usercode.loading import LoadError, awaited, describe, import_file

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import DescribeJob, FileDescription, RegisteredTool, ToolAnswer, ToolJob


def run_tool(job: "ToolJob") -> "ToolAnswer":
    with _loading(job.get("module") or job["path"]):
        module = import_module(job["module"]) if "module" in job else _import_tools(job["code"], job["path"])
        function = ImportedFunction(_function_in(module, job["name"], job["function"]))
    try:
        call = function.bound(job["arguments"], job["secrets"], fastmcp.Context(job["name"]))
    except ToolError as error:
        return {"refused": error.message}
    returned = awaited(call())
    if inspect.isasyncgen(returned):
        returned = _each_of(returned)
    return _answer(returned, job)


def describe_tools(job: "DescribeJob") -> "FileDescription":
    with _loading(job["path"]):
        module = _import_tools(job["code"], job["path"])
        schemas = {}
        for name, attribute in job["functions"].items():
            _, schemas[name] = ImportedFunction(_function_in(module, name, attribute)).describe()
        registered = [
            _described(name, each)
            for name, each in _registered_by(module).items()
            if name not in job["known"]
        ]
    return {"schemas": schemas, "registered": registered, "uses_fastmcp": fastmcp.FastMCP.is_used}


# Finding the functions.


@contextmanager
def _loading(place: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise LoadError(
            f"The tools of {place} cannot be loaded: {describe(error)}. "
            "Correct that, or install what it imports on the workers."
        ) from error


def _import_tools(code: str, path: str) -> ModuleType:
    fastmcp.provide(Path(code))
    return import_file(Path(code, path))


def _function_in(module: ModuleType, name: str, attribute: str) -> Callable[..., Any]:
    """The function of the tool `name`. `attribute` is its name in the module, or empty if the source has none."""
    # A module may give several tools one function name, so the name in a decorator comes first.
    named: dict[str | None, Callable[..., Any]] = {each.name: each.function for each in fastmcp.registered}
    if name in named:
        return named[name]
    if not attribute:
        if registration := _registered_by(module).get(name):
            return registration.function
        raise LookupError(f"it did not register {name} this time")
    function: Callable[..., Any] = attrgetter(attribute)(module)
    if not callable(function):
        raise TypeError(f"the decorator of {attribute} does not return the function")
    return function


def _registered_by(module: ModuleType) -> dict[str, fastmcp.Registration]:
    """What importing the module registered, by name, less the tools of the other tool files that it imports."""
    own_file = Path(module.__file__ or "")
    found = {}
    for each in fastmcp.registered:
        file = Path(each.importing)
        if file != own_file and file.parent == own_file.parent and not file.name.startswith("_"):
            continue
        function_name = getattr(each.function, "__name__", type(each.function).__name__)
        found[each.name or f"{own_file.stem}.{function_name}"] = each
    return found


def _described(name: str, registration: fastmcp.Registration) -> "RegisteredTool":
    options = registration.options
    description, schema = ImportedFunction(registration.function).describe()
    annotations = options.get("annotations")
    hints = true_hints(getattr(annotations, "__dict__", annotations))
    return {
        "name": name,
        "description": str(options.get("description") or description),
        "parameters": schema,
        "secrets": list(secret_names(options.get("secrets"))),
        "repeatable": options.get("repeatable") is True or "idempotenthint" in hints,
        "read_only": options.get("read_only") is True or "readonlyhint" in hints,
    }


# What a function has returned.


def _each_of(items: AsyncIterator[Any]) -> Iterator[Any]:
    """The items of an asynchronous generator, taken one at a time, since it may have no end."""
    import asyncio

    async def take(end: object) -> Any:
        return await anext(items, end)

    end = object()
    with asyncio.Runner() as runner:
        while (item := runner.run(take(end))) is not end:
            yield item


def _answer(returned: Any, job: "ToolJob") -> "ToolAnswer":
    """The value in a form that is sure to reach the worker, with its pictures set apart."""
    pictures: list[str] = []

    def set_picture_apart(value: Any) -> Any:
        encoded = fastmcp.picture_in(value)
        if encoded is None:
            return value
        if len(encoded) + sum(map(len, pictures)) > job["max_picture_bytes"]:
            converter.note("a picture is too large", "it is left out")
            return {"picture": None}
        pictures.append(encoded)
        return {"picture": len(pictures)}

    converter = Converter(job["max_bytes"], job["max_depth"], set_picture_apart)
    value = converter.convert(returned)
    changes = [f"{cause}, so {effect}" for cause, effect in converter.changes]
    return {"returned": value, "changes": changes, "pictures": pictures}
