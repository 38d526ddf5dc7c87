"""Runs one block of model-written Python. It is as untrusted as the block, and so are its messages."""

import ast
import builtins
import datetime
import json
import linecache
import math
import os
import pathlib
import re
import sys
from _thread import allocate_lock
from collections.abc import Callable
from contextlib import suppress
from types import CodeType, CoroutineType, ModuleType
from typing import Any

_FILE = "<code>"
_PNG = b"\x89PNG\r\n\x1a\n"


class _Line:
    """The channel to the worker, which sends the block and answers its calls to tools."""

    def __init__(self, descriptor: int) -> None:
        os.set_inheritable(descriptor, False)
        self._reader, self._writer = os.fdopen(descriptor, "rb"), os.fdopen(os.dup(descriptor), "wb")
        self._lock = allocate_lock()

    def receive(self) -> Any:
        return json.loads(self._reader.readline())

    def ask(self, message: dict[str, Any]) -> Any:
        text = _as_json(message)
        with self._lock:
            self._writer.write(text.encode() + b"\n")
            self._writer.flush()
            return self.receive()


def _as_json(message: dict[str, Any]) -> str:
    """A message as JSON text. A result is sent whatever it holds, since the code has acted by then."""
    with suppress(TypeError, ValueError, RecursionError):
        return json.dumps(message)
    converter = _converter()
    try:
        text = json.dumps(message, default=converter.convert)
    except (TypeError, ValueError, RecursionError):  # A key that is not text, or a cycle.
        text = json.dumps(converter.convert(message))
    for cause, effect in converter.changes:
        if "result" not in message:
            raise TypeError(f"The arguments are not JSON: {cause}. Use dicts, lists, strings and numbers.")
        sys.stderr.write(f"In the result, {cause}, so {effect}.\n")
    return text


def _converter() -> Any:
    """A `json_values.Converter`. This program is in no package, and most blocks never need one."""
    names: dict[str, Any] = {"__name__": "json_values"}
    exec(pathlib.Path(__file__).with_name("json_values.py").read_bytes(), names)
    return names["Converter"]()


class _Sdk:
    """A tool, or the part of its name that has been spelled so far."""

    def __init__(self, line: _Line, tools: dict[str, Any], path: tuple[str, ...] = ()) -> None:
        self.__line, self.__tools, self.__path = line, tools, path

    def __getattr__(self, name: str) -> "_Sdk":
        path = ".".join((*self.__path, name))
        if not any(f"{each}.".startswith(f"{path}.") for each in self.__tools):
            raise AttributeError(f"There is no sdk.{path}. There are: {', '.join(self.__tools) or 'none'}.")
        return _Sdk(self.__line, self.__tools, (*self.__path, name))

    async def __call__(self, /, *values: Any, **named: Any) -> Any:
        path = ".".join(self.__path)
        if path not in self.__tools:
            raise TypeError(f"sdk.{path} is a namespace. Call one of its tools.")
        name, order = self.__tools[path]
        if len(values) > len(order) or named.keys() & order[: len(values)]:
            raise TypeError(f"sdk.{path} takes each of these once: {', '.join(order)}.")
        arguments = dict(zip(order, values, strict=False)) | named
        envelope = self.__line.ask({"use": name, "arguments": arguments})
        if name == "tools.create" and envelope["ok"]:
            self.__tools[envelope["data"]["name"]] = (envelope["data"]["name"], [])
        return envelope


def _ensure_dir(path: Any) -> str:
    """Make a folder, or for a name with a suffix, the folder it lies in."""
    place = pathlib.Path(path)
    (place.parent if place.suffix else place).mkdir(parents=True, exist_ok=True)
    return str(path)


def _open(file: Any, mode: str = "r", *args: Any, **named: Any) -> Any:
    if isinstance(file, str | os.PathLike) and set(mode) & set("wax"):
        pathlib.Path(file).parent.mkdir(parents=True, exist_ok=True)
    return builtins.open(file, mode, *args, **named)  # noqa: PTH123


def _utime(path: Any, *_: Any, **__: Any) -> None:
    """The sandbox ignores the real one. `Path.touch` needs it to fail for a file that is not there."""
    os.stat(path)  # noqa: PTH116


def _verify_png(path: Any) -> bool:
    try:
        data = pathlib.Path(path).read_bytes()
    except OSError:
        return False
    sides = int.from_bytes(data[16:20]), int.from_bytes(data[20:24])
    return data.startswith(_PNG) and len(data) >= 500 and min(sides) >= 10


def _predefined() -> dict[str, Any]:
    os.utime = _utime
    workspace, output = os.environ["_workspace_dir"], os.environ["_output_dir"]  # noqa: SIM112

    def output_file(*parts: str) -> str:
        path = pathlib.Path(output, *parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        return str(path)

    def list_files(directory: Any = workspace) -> list[str]:
        return sorted(str(path) for path in pathlib.Path(directory).rglob("*") if path.is_file())

    return {
        **{module.__name__: module for module in (json, pathlib, re, math, datetime)},
        "_workspace_dir": workspace,
        "_output_dir": output,
        "_secrets": {},
        "_ensure_dir": _ensure_dir,
        "_input_file": lambda *parts: str(pathlib.Path(workspace, "inputs", *parts)),
        "_output_file": output_file,
        "_list_files": list_files,
        "_verify_png": _verify_png,
        "_os": os,
        "_sys": sys,
        "open": _open,
    }


def _entry_point(tree: ast.Module) -> str | None:
    """The one async function of `sdk` alone that the block defines and leaves uncalled."""
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    found = [
        node.name
        for node in tree.body
        if isinstance(node, ast.AsyncFunctionDef)
        and [each.arg for each in node.args.args] == ["sdk"]
        and node.name not in used
    ]
    return found[0] if len(found) == 1 else None


def _run(source: str, names: dict[str, Any]) -> None:
    linecache.cache[_FILE] = (len(source), None, source.splitlines(keepends=True), _FILE)
    tree = ast.parse(source, _FILE)
    code: CodeType = compile(tree, _FILE, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    entry = _entry_point(tree) if "sdk" in names else None
    _awaited(eval(code, names))
    if entry:
        names["_result"] = _awaited(names[entry](names["sdk"]))


def _awaited(result: Any) -> Any:
    if isinstance(result, CoroutineType):
        import asyncio  # It is slow to import.

        return asyncio.run(result)
    return result


def _shown_on_failure(work: Callable[[], Any]) -> Any:
    """Do the work and give an exit code. If it raises, print a traceback that starts at the block, not here."""
    try:
        work()
    except SystemExit as ending:
        return ending.code
    except BaseException as error:
        import traceback

        report = traceback.TracebackException.from_exception(error)
        files = [frame.filename for frame in report.stack]
        start = files.index(_FILE) if _FILE in files else len(files)
        report.stack[:] = [frame for frame in report.stack[start:] if frame.filename != __file__]
        sys.stderr.write("".join(report.format()))
        return 1
    return 0


def main() -> None:
    line = _Line(int(sys.argv.pop()))
    job = line.receive()
    # A module of its own, so that pickle finds what the block defines.
    module = sys.modules["__main__"] = ModuleType("__main__")
    names = vars(module)
    names.update(_predefined())
    if job["tools"] is not None:
        names["sdk"] = _Sdk(line, job["tools"])
    sys.path.append(str(pathlib.Path.cwd()))
    pid = os.getpid()
    code = _shown_on_failure(lambda: _run(job["source"], names))
    if not code and names.get("_result") is not None and os.getpid() == pid:
        code = _shown_on_failure(lambda: line.ask({"result": names["_result"]}))
    sys.exit(code)


if __name__ == "__main__":
    main()
