"""Rules on custom tools, generated tools and sandboxes."""

import ast
import posixpath
from collections.abc import Iterable, Iterator

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.models.capabilities import CodeMode, CustomTools, DynamicTools, Sandbox
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Place, Report, Source

# Each reserved namespace, with the built-in tools in it, which a workflow may replace.
_RESERVED: dict[str, tuple[str, ...]] = {
    "web": ("search",),
    "http": ("request",),
    "file": ("read", "write", "list"),
    "shell": ("execute",),
    "terminal": ("execute",),
    "agent": ("send_message", "list_messages"),
    "memory": ("read", "write", "search", "curate"),
    "arithmetic": ("add", "subtract", "multiply", "divide"),
    "numpy": (),
    "matplot": (),
    "pandas": (),
    "doc": (),
    "sklearn": (),
}
_RESERVED_FROM_GENERATION = frozenset({*_RESERVED, "code", "tools"})


def check_declared_tools(tools: CustomTools, source: Source, *path: str) -> None:
    """Check the names of the tools that the `custom_tools` section at `path` declares."""
    declared = enumerate(tools.declarations)
    _check_names((tool.fqn, source.at(*path, "declarations", index)) for index, tool in declared if tool.fqn)


def check_tool_files(tools: CustomTools, bundle: Bundle, report: Report) -> None:
    """Check the names of the tools that the workflow's Python files define."""
    _check_names(_tools_in_files(tools, bundle, report))


def check_tool_creation(code_mode: CodeMode, dynamic_tools: DynamicTools | None, source: Source) -> None:
    """Check that the workflow lets an agent create tools, in the namespace that the agent asks for.

    `dynamic_tools` is None for an agent file that is checked without its manifest.
    """
    if not code_mode.tool_creation:
        return
    namespace = code_mode.tool_creation_namespace
    place = source.at("capabilities", "codemode", "tool_creation_namespace")
    if namespace in _RESERVED_FROM_GENERATION:
        place.error(
            rule_names.CREATION_NAMESPACE, f"The namespace `{namespace}` is reserved.", "Choose another."
        )
    elif dynamic_tools and all(allowed.name != namespace for allowed in dynamic_tools.allowed_namespaces):
        place.error(
            rule_names.CREATION_NAMESPACE,
            f"The workflow does not allow tools to be created in `{namespace}`.",
            "Add it to the manifest's `dynamic_tools.allowed_namespaces`.",
        )
    if dynamic_tools and not dynamic_tools.enabled:
        source.at("capabilities", "codemode", "tool_creation").error(
            rule_names.CREATION_ENABLED,
            "The workflow does not allow tools to be created.",
            "Set `dynamic_tools.enabled: true` in the manifest.",
        )


def check_sandbox(sandbox: Sandbox, source: Source, *path: str) -> None:
    if sandbox.type == "isolate" and "enabled" not in sandbox.network.model_fields_set:
        source.at(*path, "type").breach(
            rule_names.ISOLATE_NETWORK,
            "An `isolate` sandbox does not say whether it may use the network.",
            "Set its `network.enabled`.",
        )


def _tools_in_files(tools: CustomTools, bundle: Bundle, report: Report) -> Iterator[tuple[str, Place]]:
    folders = dict.fromkeys((posixpath.normpath(tools.source_dir), "mcp", "tools"))
    for folder in folders:
        for path in bundle.under(folder):
            if _is_tool_file(path, folder):
                yield from _decorated_tools(bundle, path, report)


def _is_tool_file(path: str, folder: str) -> bool:
    parent, name = posixpath.split(path)
    return parent == folder and name.endswith(".py") and not name.startswith("_")


def _decorated_tools(bundle: Bundle, path: str, report: Report) -> Iterator[tuple[str, Place]]:
    """The name and the place of each tool that a file defines with a decorator such as `@app.tool("a.b")`."""
    module = parse_python(bundle.text(path) or "", path, rule_names.TOOL_NAME, report)
    if module is None:
        return
    for node in ast.walk(module):
        for decorator in getattr(node, "decorator_list", ()):
            name = _tool_name(decorator)
            if name is not None:
                yield name, Place(path, decorator.lineno, report)


def _tool_name(decorator: ast.expr) -> str | None:
    """The name that a decorator gives a tool, or None if it makes no tool or its name is not a literal."""
    if not isinstance(decorator, ast.Call) or getattr(decorator.func, "attr", None) != "tool":
        return None
    by_keyword = [keyword.value for keyword in decorator.keywords if keyword.arg == "name"]
    match decorator.args + by_keyword:
        case [ast.Constant(value=str(name)), *_]:
            return name
    return None


def _check_names(tools: Iterable[tuple[str, Place]]) -> None:
    seen: dict[str, Place] = {}
    for name, place in tools:
        namespace, _, action = name.partition(".")
        if not (namespace and action):
            place.breach(
                rule_names.TOOL_NAME, f"The tool `{name}` has no namespace.", "Name it `namespace.action`."
            )
        elif namespace in _RESERVED and action not in _RESERVED[namespace]:
            place.error(
                rule_names.RESERVED_NAMESPACE,
                f"The tool `{name}` is in the reserved namespace `{namespace}`.",
                f"Use a namespace of your own, such as `custom.{action}`.",
            )
        if name in seen:
            message = f"The tool `{name}` is already defined at {seen[name].file}:{seen[name].line}."
            place.error(rule_names.UNIQUE_TOOLS, message, "Rename one of them.")
        seen.setdefault(name, place)
