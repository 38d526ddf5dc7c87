"""Stands in for FastMCP, so that a tool's module loads alike whichever MCP packages are installed.

The real class refuses AWP's `secrets=` and `_secrets`, and version 2 of the SDK has renamed it.
"""

import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

# By the name in the decorator, since a module may give several tools one function name.
registered: dict[str, Callable[..., Any]] = {}


class FastMCP:
    def __init__(self, name: str = "", *_: Any, **__: Any) -> None:
        self.name = name

    def tool(self, name: Any = None, *_: Any, **__: Any) -> Any:
        def register(function: Callable[..., Any]) -> Callable[..., Any]:
            if isinstance(name, str):
                registered[name] = function
            return function

        return name if callable(name) else register

    def resource(self, target: Any = None, *_: Any, **__: Any) -> Any:
        return target if callable(target) else lambda function: function

    prompt = custom_route = resource

    def run(self, *_: Any, **__: Any) -> None:
        """There is nothing to serve: the function is called directly."""


class Context:
    """Logging and progress go nowhere."""

    def __class_getitem__(cls, _: Any) -> Any:
        return cls

    async def log(self, *_: Any, **__: Any) -> None:
        pass

    debug = info = warning = error = report_progress = log


class ToolError(Exception):
    pass


class _Package(ModuleType):
    """Runs a package's real `__init__.py` only for a name that it lacks, as the SDK is slow to import."""

    def __init__(self, name: str, folders: list[Path]) -> None:
        super().__init__(name)
        self.__package__ = name
        self.__path__ = [str(folder) for folder in folders]
        self._unread = [folder / "__init__.py" for folder in folders if (folder / "__init__.py").is_file()]

    def __getattr__(self, name: str) -> Any:
        while self._unread and not name.startswith("_") and name not in vars(self):
            path = self._unread.pop()
            exec(compile(path.read_bytes(), path, "exec"), vars(self))
        if name not in vars(self):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return vars(self)[name]


def provide(workflow: Path) -> None:
    """`mcp` becomes one package, of the SDK if there is one and the workflow's folder of that name."""
    spec = find_spec("mcp")
    sdk = [Path(folder) for folder in spec.submodule_search_locations or ()] if spec and spec.origin else []
    servers = {"FastMCP": FastMCP, "MCPServer": FastMCP, "Context": Context}
    _add("mcp", [*sdk, workflow / "mcp"])
    _add("mcp.server", [folder / "server" for folder in sdk], **servers)
    for name in ("fastmcp", "mcp.server.fastmcp", "mcp.server.mcpserver"):
        # The rest of the SDK imports from inside its own server package.
        real = [folder.parent.joinpath(*name.split(".")) for folder in sdk if name != "fastmcp"]
        _add(name, real, **servers)
        if not any((folder / "exceptions.py").is_file() for folder in real):
            _add(f"{name}.exceptions", [], ToolError=ToolError)
    if not sdk:
        _add("mcp.types", [], ToolAnnotations=SimpleNamespace)


def _add(name: str, folders: list[Path], **members: Any) -> None:
    module = sys.modules[name] = _Package(name, folders)
    vars(module).update(members)
    package, _, short = name.rpartition(".")
    if package:
        setattr(sys.modules[package], short, module)
