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
_GUIDANCE = """\
Code that you pass to code.execute can call the tools below, so one block can do the work of many calls.
Use `await` at the top level, or define one `async def main(sdk)`, whose return value you get back.
Each call returns {"ok": bool, "status": int, "data": ..., "error": str | None}. Check "ok".
Files outlast a block; variables do not."""


def signatures(tools: Mapping[str, Tool]) -> dict[str, tuple[str, list[str]]]:
    """By Python name: the tool's name, and its parameters in the order of its schema."""
    return {
        _python_name(name): (name, list(tool.parameters.get("properties", {})))
        for name, tool in tools.items()
    }


def describe_sdk(tools: Mapping[str, Tool]) -> str:
    """For the system prompt. Empty if there are no tools."""
    stubs = "\n".join(_stub(name, tool) for name, tool in sorted(tools.items()))
    return f"{_GUIDANCE}\n```python\n{stubs}\n```" if tools else ""


def _python_name(name: str) -> str:
    parts = (re.sub(r"\W|^(?=\d)", "_", part) for part in name.split("."))
    return ".".join(f"{part}_" if keyword.iskeyword(part) else part for part in parts)


def _stub(name: str, tool: Tool) -> str:
    required, shown = tool.parameters.get("required", ()), []
    for key, schema in tool.parameters.get("properties", {}).items():
        default = repr(schema["default"]) if isinstance(schema, dict) and "default" in schema else "..."
        shown.append(f"{key}: {_type(schema)}" + ("" if key in required else f" = {default}"))
    summary = " ".join(tool.description.split())[:200]
    return f"async def sdk.{_python_name(name)}({', '.join(shown)})" + (f"  # {summary}" if summary else "")


def _type(schema: Any) -> str:
    if not isinstance(schema, dict):
        return "Any"
    if "enum" in schema:
        return f"Literal[{', '.join(map(repr, schema['enum']))}]"
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return " | ".join(map(_type, options))
    kind = schema.get("type")
    if isinstance(kind, list):
        return " | ".join(_type(schema | {"type": each}) for each in kind)
    return f"list[{_type(schema.get('items'))}]" if kind == "array" else _TYPES.get(str(kind), "Any")
