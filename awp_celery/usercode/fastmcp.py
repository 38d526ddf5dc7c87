"""Stands in for FastMCP, so that a tool's module loads alike whichever MCP packages are installed.

The real class refuses AWP's `secrets=` and `_secrets`, and version 2 of the SDK has renamed it.
"""

import sys
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from awp_celery.usercode.loading import add_module

# The modules from which a tool's file may import the server class.
_SERVER_MODULES = ("fastmcp", "mcp.server.fastmcp", "mcp.server.mcpserver")

# MCP's levels that `logging` has no name for.
_LEVELS = {"NOTICE": "INFO", "ALERT": "CRITICAL", "EMERGENCY": "CRITICAL"}


class Registration(NamedTuple):
    """A function that was made a tool, with the name and the keyword arguments that were given for it."""

    name: str | None
    function: Callable[..., Any]
    options: Mapping[str, Any]
    # The file whose top level was running.
    importing: str


registered: list[Registration] = []


class FastMCP:
    """Takes any arguments, and has decorators that leave their functions as they are."""

    # Whether the module has made one. It may have a class of its own instead, whose tools are not noted here.
    is_used = False

    def __init__(self, name: str = "", *_: Any, **__: Any) -> None:
        self.name = name
        FastMCP.is_used = True

    def tool(self, given: Any = None, /, *_: Any, name: Any = None, **options: Any) -> Any:
        if callable(given):  # as in `@server.tool`, where the argument is the function
            return self.add_tool(given, name, **options)
        return lambda function: self.add_tool(function, given or name, **options)

    def add_tool(self, fn: Callable[..., Any], name: Any = None, *_: Any, **options: Any) -> Any:
        registered.append(Registration(name if isinstance(name, str) else None, fn, options, _importing()))
        return fn

    def resource(self, target: Any = None, *_: Any, **__: Any) -> Any:
        if callable(target):
            return target
        return lambda function: function

    prompt = custom_route = resource

    def run(self, *_: Any, **__: Any) -> None:
        """Do nothing. There is nothing to serve, because a tool's function is called directly."""


class Context:
    """Stands in for FastMCP's context of a call. What a tool says through it goes to the logger of the tool's name."""

    def __init__(self, tool: str = "tool") -> None:
        self._tool = tool

    def __class_getitem__(cls, _: Any) -> Any:
        return cls

    async def log(self, *given: Any, **named: Any) -> None:
        """The SDK takes the level first, and the package `fastmcp` takes the message first."""
        import logging

        known = logging.getLevelNamesMapping()
        known |= {name: known[nearest] for name, nearest in _LEVELS.items()}
        parts = list(given)
        level = named.get("level") or next((each for each in parts[:2] if str(each).upper() in known), None)
        if "level" not in named and level in parts and (len(parts) > 1 or named):
            parts.remove(level)
        message = parts[0] if parts else named.get("message", named.get("data", ""))
        logger = logging.getLogger(self._tool)
        # What a tool tells its client is meant to be read, whatever level the process logs at.
        logger.setLevel(logging.DEBUG)
        logger.log(known.get(str(level).upper(), logging.INFO), "%s", message)

    async def debug(self, message: Any = "", *_: Any, **named: Any) -> None:
        await self.log(named.get("data", message), level="debug")

    async def info(self, message: Any = "", *_: Any, **named: Any) -> None:
        await self.log(named.get("data", message), level="info")

    async def warning(self, message: Any = "", *_: Any, **named: Any) -> None:
        await self.log(named.get("data", message), level="warning")

    async def error(self, message: Any = "", *_: Any, **named: Any) -> None:
        await self.log(named.get("data", message), level="error")

    async def report_progress(
        self, progress: float, total: float | None = None, message: str | None = None
    ) -> None:
        done = f"{progress}" if total is None else f"{progress} of {total}"
        await self.info(f"Progress: {done}. {message or ''}".strip())


class Image:
    """Stands in for FastMCP's picture, which is given by its file or by its bytes."""

    def __init__(self, path: str | Path | None = None, data: bytes | None = None, *_: Any, **__: Any) -> None:
        if path is None and data is None:
            raise ValueError("An Image needs a path or data.")
        self.path = path
        self.data = data

    def to_image_content(self, *_: Any, **__: Any) -> "Image":
        return self


def picture_in(value: Any) -> str | None:
    """The picture in base64, if the value is our `Image`, or the SDK's `Image` or `ImageContent`."""
    kind = type(value)
    if not (isinstance(value, Image) or kind.__module__.startswith("mcp")):
        return None
    if kind.__name__ == "ImageContent":
        return str(value.data)
    if isinstance(value, Image) or kind.__name__ == "Image":
        from base64 import b64encode

        return b64encode(Path(value.path).read_bytes() if value.path else value.data or b"").decode()
    return None


def _importing() -> str:
    """The innermost file whose top level is running."""
    frame = sys._getframe()
    while frame.f_code.co_name != "<module>" and frame.f_back:
        frame = frame.f_back
    return frame.f_code.co_filename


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
    stand_ins = {"FastMCP": FastMCP, "MCPServer": FastMCP, "Context": Context, "Image": Image}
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
        if not any((folder / "utilities").is_dir() for folder in real_folders):
            _add(f"{name}.utilities", [])
            _add(f"{name}.utilities.types", [], Image=Image)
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
