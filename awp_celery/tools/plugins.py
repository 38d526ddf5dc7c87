"""Tools that the operator has installed on the worker, as Python entry points."""

import ast
import inspect
import logging
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from awp_celery.tools.functions import Function, FunctionPlace, secret_names
from awp_celery.tools.signatures import Parameter, describe, is_context
from awp_celery.tools.types import Tool

log = logging.getLogger(__name__)

GROUP = "awp_celery.tools"


@cache
def operator_tools() -> Mapping[str, Tool]:
    """The tools of the installed plug-ins, by name. This imports each plug-in, once for the process."""
    tools = {}
    for entry in sorted(entry_points(group=GROUP), key=lambda entry: entry.name):
        try:
            tools[entry.name] = _function(entry).as_tool()
        except (Exception, SystemExit) as error:  # One broken package must not stop every run.
            log.warning(
                "The tool %s (%s) is left out: %r. Repair or uninstall it.", entry.name, entry.value, error
            )
    return tools


def installed_names() -> list[str]:
    """The names of the plug-ins' tools. This does not import the plug-ins, which only a worker should do."""
    return [entry.name for entry in entry_points(group=GROUP)]


def _function(entry: EntryPoint) -> Function:
    namespace, _, action = entry.name.partition(".")
    if not (namespace and action and entry.attr):
        raise ValueError("its entry point must read `namespace.action = module:function`")
    function = entry.load()
    declared = inspect.signature(function).parameters.values()
    listed = [
        _parameter(each) for each in declared if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in declared)
    description, schema = describe(listed, inspect.getdoc(function) or "", takes_any=takes_any)
    return Function(
        entry.name,
        description,
        schema,
        place=FunctionPlace(module=entry.module, function=entry.attr),
        secrets=secret_names(getattr(function, "secrets", ())),
        contexts=tuple(each.name for each in listed if is_context(each)),
        repeatable=getattr(function, "repeatable", False) is True,
        read_only=getattr(function, "read_only", False) is True,
    )


def _parameter(declared: inspect.Parameter) -> Parameter:
    written = declared.annotation
    if not isinstance(written, str):
        written = inspect.formatannotation(written)
    required = declared.default is declared.empty
    default = None if required else declared.default
    return Parameter(declared.name, ast.Constant(written), required, default)
