"""Tools that the operator has installed on the worker, as Python entry points."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from awp_celery.tools.functions import Function, FunctionPlace
from awp_celery.tools.imported_function import ImportedFunction
from awp_celery.tools.signatures import secret_names
from awp_celery.tools.types import Tool

log = logging.getLogger(__name__)

GROUP = "awp_celery.tools"


@dataclass(frozen=True, slots=True)
class Plugins:
    """The installed plug-ins' tools, and a warning for each that cannot be loaded. Both are by the tool's name."""

    tools: Mapping[str, Tool]
    broken: Mapping[str, str]


@cache
def load_plugins() -> Plugins:
    """Import each plug-in, once for the process."""
    tools = {}
    broken = {}
    for entry in sorted(entry_points(group=GROUP), key=lambda entry: entry.name):
        try:
            tools[entry.name] = _function(entry).as_tool()
        except (Exception, SystemExit) as error:  # One broken package must not stop every run.
            warning = f"The tool {entry.name} ({entry.value}) is left out: {error!r}. Repair or uninstall it."
            log.warning("%s", warning)
            broken[entry.name] = warning
    return Plugins(tools, broken)


def operator_tools() -> Mapping[str, Tool]:
    """The tools of the installed plug-ins, by name."""
    return load_plugins().tools


def installed_names() -> list[str]:
    """The names of the plug-ins' tools. This does not import the plug-ins, which only a worker should do."""
    return [entry.name for entry in entry_points(group=GROUP)]


def _function(entry: EntryPoint) -> Function:
    namespace, _, action = entry.name.partition(".")
    if not (namespace and action and entry.attr):
        raise ValueError("its entry point must read `namespace.action = module:function`")
    function = entry.load()
    description, schema = ImportedFunction(function).describe()
    return Function(
        entry.name,
        description,
        schema,
        place=FunctionPlace(module=entry.module, function=entry.attr),
        secrets=secret_names(getattr(function, "secrets", ())),
        repeatable=getattr(function, "repeatable", False) is True,
        read_only=getattr(function, "read_only", False) is True,
    )
