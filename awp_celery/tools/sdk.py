"""How tools look from code mode: their Python names, and the stubs that the model is shown."""

import keyword
import re
from collections.abc import Mapping
from typing import Any

from awp_celery.tools.types import Tool

_TYPES = {
    "string": "str",
    "integer": "int",
    "number": "float",
    "boolean": "bool",
    "object": "dict",
    "null": "None",
}
_SUMMARY_CHARS = 200
_GUIDANCE = """\
Code that you pass to code.execute can call the tools below, so one block can do the work of many calls.
Use `await` at the top level, or define one `async def main(sdk)`, whose return value you get back.
Each call returns {"ok": bool, "status": int, "data": ..., "error": str | None}. Check "ok".
Files outlast a block; variables do not."""


def signatures(tools: Mapping[str, Tool]) -> dict[str, tuple[str, list[str]]]:
    """For each tool's Python name: its real name, and its parameters in the order of its schema."""
    return {
        _python_name(name): (name, list(tool.parameters.get("properties", {})))
        for name, tool in tools.items()
    }


def describe_sdk(tools: Mapping[str, Tool]) -> str:
    """The part of the system prompt that shows these tools as Python stubs. It is empty if there are none."""
    if not tools:
        return ""
    stubs = "\n".join(_stub(name, tool) for name, tool in sorted(tools.items()))
    return f"{_GUIDANCE}\n```python\n{stubs}\n```"


def _python_name(name: str) -> str:
    """The tool's name, with each part between its dots made into an identifier that is no keyword."""
    parts = (re.sub(r"\W|^(?=\d)", "_", part) for part in name.split("."))
    return ".".join(f"{part}_" if keyword.iskeyword(part) else part for part in parts)


def _stub(name: str, tool: Tool) -> str:
    required = tool.parameters.get("required", ())
    shown = []
    for key, schema in tool.parameters.get("properties", {}).items():
        parameter = f"{key}: {_type(schema)}"
        if key not in required:
            parameter += f" = {_default(schema)}"
        shown.append(parameter)
    stub = f"async def sdk.{_python_name(name)}({', '.join(shown)})"
    summary = " ".join(tool.description.split())[:_SUMMARY_CHARS]
    return f"{stub}  # {summary}" if summary else stub


def _default(schema: Any) -> str:
    if isinstance(schema, dict) and "default" in schema:
        return repr(schema["default"])
    return "..."


def _type(schema: Any) -> str:
    """The Python annotation for a JSON Schema."""
    if not isinstance(schema, dict):
        return "Any"
    if "enum" in schema:
        return f"Literal[{', '.join(map(repr, schema['enum']))}]"
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return " | ".join(map(_type, options))
    kind = schema.get("type")
    if isinstance(kind, list):
        return " | ".join(_type(schema | {"type": each}) for each in kind)
    if kind == "array":
        return f"list[{_type(schema.get('items'))}]"
    return _TYPES.get(str(kind), "Any")
