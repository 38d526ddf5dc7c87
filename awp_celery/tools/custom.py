"""Finds a workflow's own tools, in its tool folders and by its declarations."""

import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from awp_celery.definition import schema_check
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.models.capabilities import CustomTools, ToolDeclaration
from awp_celery.definition.workflow import Workflow
from awp_celery.json_object import Json
from awp_celery.sized_cache import SizedCache
from awp_celery.tools.functions import Function
from awp_celery.tools.tool_module import ToolModule
from awp_celery.tools.types import Tool


@dataclass(frozen=True, slots=True)
class Discovered:
    """What the source of a workflow's files shows of its tools."""

    functions: Mapping[str, Function]
    tools: Mapping[str, Tool]
    # The files that may register more tools as they run, each with the first line that does.
    registering: Mapping[str, int]


# By the bundle's digest. It does not hold on to the bundle, which may be large.
_discovered: SizedCache[str, Discovered] = SizedCache(4 * 1024 * 1024)


def custom_tools(workflow: Workflow) -> Mapping[str, Tool]:
    """The tools that the workflow's source shows, by name. `imported_files` completes them for a step."""
    return discovered(workflow).tools


def discovered(workflow: Workflow) -> Discovered:
    return _discovered.get_or_make(
        workflow.bundle.digest, lambda: _discover(workflow), lambda found: len(repr(found))
    )


def _discover(workflow: Workflow) -> Discovered:
    bundle = workflow.bundle
    found: dict[str, Function] = {}
    registering: dict[str, int] = {}
    for section in _sections(workflow):
        folders = dict.fromkeys((posixpath.normpath(section.source_dir), "mcp", "tools"))
        modules = [ToolModule(bundle, path) for folder in folders for path in _tool_files(bundle, folder)]
        if section.auto_discovery:
            for module in modules:
                for function in module.decorated():
                    found.setdefault(function.name, function)
                if line := module.first_unread_registration():
                    registering[module.path] = line
        for declaration in section.declarations:
            path = _declared_file(bundle, declaration.file, section.source_dir)
            searched = [ToolModule(bundle, path)] if path else modules
            if declared := _declared(declaration, searched):
                found[declared.name] = declared
    tools = {name: function.as_tool() for name, function in sorted(found.items())}
    return Discovered(found, tools, registering)


def _sections(workflow: Workflow) -> list[CustomTools]:
    """The distinct `custom_tools` sections that the author wrote, or the default one if there is none.

    One dialect has the section in the manifest, and the other in agent files.
    """
    sections = [workflow.manifest.custom_tools]
    sections += [agent.file.capabilities.custom_tools for agent in workflow.agent_folders.values()]
    written = [each for each in sections if each.model_fields_set]
    distinct = [each for position, each in enumerate(written) if each not in written[:position]]
    return distinct or [workflow.manifest.custom_tools]


def _tool_files(bundle: Bundle, folder: str) -> Iterator[str]:
    for path in bundle.under(folder):
        parent, name = posixpath.split(path)
        if parent == folder and name.endswith(".py") and not name.startswith("_"):
            yield path


def _declared_file(bundle: Bundle, written: str, source_dir: str) -> str | None:
    """The path of the file that a declaration names, as a path or as a dotted module, if the bundle has it."""
    names = (written, f"{written.replace('.', '/')}.py") if written else ()
    return bundle.find(*(posixpath.join(folder, name) for folder in ("", source_dir) for name in names))


def _declared(declaration: ToolDeclaration, modules: list[ToolModule]) -> Function | None:
    """The function that a declaration means, with the description and the schema that the declaration gives."""
    name = declaration.fqn
    candidates = [each for module in modules for each in module.decorated() if each.name == name]
    candidates += [each for module in modules for each in module.named_after(name)]
    if not candidates:
        return None
    function = candidates[0]
    schema = _declared_schema(declaration.parameters)
    return replace(
        function,
        description=declaration.description or function.description,
        parameters=schema or function.parameters,
        needs_import=function.needs_import and schema is None,
    )


def _declared_schema(written: Any) -> Json | None:
    """A declaration's `parameters`, if they are a valid JSON Schema with properties."""
    if not (isinstance(written, dict) and isinstance(written.get("properties"), dict)):
        return None
    if schema_check.fault(written):
        return None
    return {**written, "type": "object"}
