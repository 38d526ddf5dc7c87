"""Stands in for FastMCP, so that a tool's module loads alike whichever MCP packages are installed.

The real class refuses AWP's `secrets=` and `_secrets`, and version 2 of the SDK has renamed it.
"""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from awp_celery.usercode.loading import add_module

# The modules from which a tool's file may import the server class.
_SERVER_MODULES = ("fastmcp", "mcp.server.fastmcp", "mcp.server.mcpserver")

# The tools' functions by the name in their decorator, since a module may give several tools one function name.
registered: dict[str, Callable[..., Any]] = {}


class FastMCP:
    """Takes any arguments, and has decorators that leave their functions as they are."""

    def __init__(self, name: str = "", *_: Any, **__: Any) -> None:
        self.name = name

    def tool(self, name: Any = None, *_: Any, **__: Any) -> Any:
        def register(function: Callable[..., Any]) -> Callable[..., Any]:
            if isinstance(name, str):
                registered[name] = function
            return function

        is_used_bare = callable(name)  # as in `@server.tool`, where the argument is the function
        return name if is_used_bare else register

    def resource(self, target: Any = None, *_: Any, **__: Any) -> Any:
        if callable(target):
            return target
        return lambda function: function

    prompt = custom_route = resource

    def run(self, *_: Any, **__: Any) -> None:
        """Do nothing. There is nothing to serve, because a tool's function is called directly."""


class Context:
    """Stands in for FastMCP's context of a call. What a tool logs or reports through it goes nowhere."""

    def __class_getitem__(cls, _: Any) -> Any:
        return cls

    async def log(self, *_: Any, **__: Any) -> None:
        pass

    debug = info = warning = error = report_progress = log


class ToolError(Exception):
    """Stands in for FastMCP's exception, where no SDK is installed to supply it."""


class _Package(ModuleType):
    """A package that runs its real `__init__.py` only when asked for a name that it lacks. The SDK is slow to load."""

    def __init__(self, name: str, folders: list[Path]) -> None:
        super().__init__(name)
        self.__package__ = name
        self.__path__ = [str(folder) for folder in folders]
        init_files = [folder / "__init__.py" for folder in folders]
        self._unread = [path for path in init_files if path.is_file()]

    def __getattr__(self, name: str) -> Any:
        while self._unread and not name.startswith("_") and name not in vars(self):
            path = self._unread.pop()
            exec(compile(path.read_bytes(), path, "exec"), vars(self))
        if name not in vars(self):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return vars(self)[name]


def provide(workflow: Path) -> None:
    """Put the stand-ins where a tool's module will import them from.

    `mcp` becomes one package, made of the SDK if that is installed and of the workflow's own folder of that name.
    """
    sdk = _sdk_folders()
    stand_ins = {"FastMCP": FastMCP, "MCPServer": FastMCP, "Context": Context}
    _add("mcp", [*sdk, workflow / "mcp"])
    _add("mcp.server", [folder / "server" for folder in sdk], **stand_ins)
    for name in _SERVER_MODULES:
        # The rest of the SDK imports from inside its own server package, so that package keeps its real folders.
        real_folders = []
        if name.startswith("mcp."):
            real_folders = [folder.parent.joinpath(*name.split(".")) for folder in sdk]
        _add(name, real_folders, **stand_ins)
        if not any((folder / "exceptions.py").is_file() for folder in real_folders):
            _add(f"{name}.exceptions", [], ToolError=ToolError)
    if not sdk:
        _add("mcp.types", [], ToolAnnotations=SimpleNamespace)


def _sdk_folders() -> list[Path]:
    """The folders of the installed MCP SDK, if any. A mere folder named `mcp` has no origin, and does not count."""
    found = find_spec("mcp")
    if found is None or not found.origin:
        return []
    return [Path(folder) for folder in found.submodule_search_locations or ()]


def _add(name: str, folders: list[Path], **members: object) -> None:
    add_module(_Package(name, folders), members)
