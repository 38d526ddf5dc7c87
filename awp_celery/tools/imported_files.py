"""Completes a workflow's tools with what only importing their files can tell. A subprocess does the importing."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING

from awp_celery.json_object import Json
from awp_celery.tools.custom import discovered
from awp_celery.tools.errors import ToolError
from awp_celery.tools.functions import Function, FunctionPlace
from awp_celery.tools.missing_imports import may_lack_import
from awp_celery.tools.types import Scope, Tool

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import DescribeJob, FileDescription

_IMPORT_SECONDS = 30
# A step waits this long for another's import of the same file, and then imports it itself.
_SHARED_IMPORT_SECONDS = 5


@dataclass(slots=True)
class _Import:
    """What this process has learnt of one file. A failure is not kept, since its cause may be mended."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    description: "FileDescription | None" = None
    is_doubtful: bool | None = None


def workflow_tools(scope: Scope, is_wanted: Callable[[str], bool]) -> dict[str, Tool]:
    """The workflow's own tools by name. No file is imported for a tool that is known and not wanted."""
    found = discovered(scope.workflow)
    functions = dict(found.functions)
    wanted = [each for each in functions.values() if is_wanted(each.name)]
    paths = {each.place["path"] for each in wanted if each.needs_import} | found.registering.keys()
    # A file that seems to lack an import is tried too, so that the run warns even if no model calls its tools.
    paths |= {each.place["path"] for each in wanted if _is_doubtful(scope, each.place["path"])}
    for path in sorted(paths):
        own = [each for each in found.functions.values() if each.place["path"] == path]
        description = _description(scope, path, own)
        if description is None:
            continue
        for function in own:
            if schema := description["schemas"].get(function.name):
                functions[function.name] = replace(function, parameters=_merged(function.parameters, schema))
        if path in found.registering:
            functions = _registered(scope, path, found.registering[path], description) | functions
    return {name: function.as_tool() for name, function in sorted(functions.items())}


@lru_cache(maxsize=256)
def _import_of(digest: str, path: str) -> _Import:
    return _Import()


def _is_doubtful(scope: Scope, path: str) -> bool:
    bundle = scope.workflow.bundle
    known = _import_of(bundle.digest, path)
    if known.is_doubtful is None:
        known.is_doubtful = may_lack_import(bundle, path)
    return known.is_doubtful


def _description(scope: Scope, path: str, own: list[Function]) -> "FileDescription | None":
    """What importing the file tells. If that fails, this warns and gives None."""
    known = _import_of(scope.workflow.bundle.digest, path)
    job: DescribeJob = {
        "job": "describe",
        "path": path,
        "functions": {each.name: each.place["function"] for each in own if each.needs_import},
        "known": [each.name for each in own],
    }
    is_locked = known.lock.acquire(timeout=_SHARED_IMPORT_SECONDS)
    try:
        if known.description is None:
            known.description = scope.run_trusted(job, _IMPORT_SECONDS)
    except ToolError as error:
        if error.status == 503:
            scope.warn(error.message)
        else:
            scope.warn(f"{path} cannot be loaded. {error.message} Check what it does when it is imported.")
    finally:
        if is_locked:
            known.lock.release()
    return known.description


def _merged(from_source: Json, imported: Json) -> Json:
    """The imported schema, less the defaults that the file computes, such as today's date. Each call does that anew."""
    properties = {}
    for name, rules in imported["properties"].items():
        is_literal = "default" in from_source["properties"].get(name, rules)
        is_fixed = is_literal or "enum" in rules
        properties[name] = {key: value for key, value in rules.items() if is_fixed or key != "default"}
    return imported | {"properties": properties}


def _registered(scope: Scope, path: str, line: int, description: "FileDescription") -> dict[str, Function]:
    """The tools that the file registered as it ran, and that its source does not show."""
    if not description["uses_fastmcp"]:
        scope.warn(
            f"{path}:{line} seems to register a tool that cannot be found, so no agent has it. Import FastMCP from "
            "mcp.server.fastmcp, or decorate a top-level function and give its name as a literal."
        )
    return {
        each["name"]: Function(
            each["name"],
            each["description"],
            each["parameters"],
            FunctionPlace(path=path, function=""),
            secrets=tuple(each["secrets"]),
            repeatable=each["repeatable"],
            read_only=each["read_only"],
        )
        for each in description["registered"]
    }
