"""What can be told about a generated tool from its text.

These checks give the model quick, exact feedback. They are not what contains its code: the sandbox is.
"""

import ast
import hashlib
import json
from collections.abc import Collection, Iterator
from typing import Any

from jsonschema import Draft202012Validator, SchemaError

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError

_STATUS = {"validation": 400, "import": 403, "schema_mismatch": 400, "dry_run": 422}
REPAIRABLE = tuple(_STATUS)
_LONGEST_CODE = 100_000
_BANNED_NAMES = {"eval", "exec", "compile", "__import__", "__builtins__"}
_BANNED_ATTRIBUTES = {"__subclasses__", "__globals__", "__builtins__", "__bases__", "__mro__", "__code__"}
_NEVER_IMPORTED = {"os", "subprocess", "sys", "ctypes", "importlib", "signal", "multiprocessing", "threading"}
_NEEDS_CAPABILITY = {
    **dict.fromkeys(("socket", "http", "urllib", "requests", "httpx", "asyncio"), "network"),
    **dict.fromkeys(("pathlib", "glob", "shutil", "tempfile"), "filesystem"),
}
_EMPTY: dict[str, Any] = {
    "string": "",
    "integer": 0,
    "number": 0,
    "boolean": False,
    "array": [],
    "object": {},
}


def rejection(category: str, message: str, status: int | None = None) -> ToolError:
    return ToolError(status or _STATUS[category], message, {"category": category})


def as_schema(parameters: Json) -> Json:
    """Models also give a bare map of name to schema, or of name to type."""
    if parameters.get("type") == "object" or isinstance(parameters.get("properties"), dict):
        schema = {"properties": {}, **parameters, "type": "object"}
    else:
        listed = {
            name: {"type": rules} if isinstance(rules, str) else rules for name, rules in parameters.items()
        }
        schema = {"type": "object", "properties": listed}
    try:
        Draft202012Validator.check_schema(schema)
    except SchemaError as error:
        raise rejection("validation", f"`parameters` is not a JSON Schema: {error.message[:300]}") from None
    # A pattern would be matched in the worker, outside the sandbox's limits.
    if any(word in json.dumps(schema) for word in ('"$ref":', '"pattern": "', '"patternProperties":')):
        raise rejection(
            "validation", "`parameters` may not use $ref or patterns. Check such things in the handler."
        )
    return {**schema, "additionalProperties": False}


def fingerprint(spec: Json) -> str:
    code = "\n".join(line.rstrip() for line in spec["code"].strip().splitlines())
    return hashlib.sha256(
        json.dumps([spec["name"], code, spec["parameters"]], sort_keys=True).encode()
    ).hexdigest()


def sample_arguments(schema: Json) -> Json:
    samples = {}
    for name, rules in schema["properties"].items():
        rules = rules if isinstance(rules, dict) else {}
        samples[name] = rules.get(
            "default", (rules.get("enum") or [_EMPTY.get(str(rules.get("type")), "")])[0]
        )
    return samples


def parse(code: str) -> ast.Module:
    if len(code) > _LONGEST_CODE:
        raise rejection("validation", f"The code is longer than {_LONGEST_CODE:,} characters.")
    try:
        return ast.parse(code)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise rejection("validation", f"The code does not parse: {error}") from None


def check_code(spec: Json, capabilities: Collection[str]) -> None:
    tree = parse(spec["code"])
    functions = [node for node in tree.body if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    handlers = [function for function in functions if function.name == "handler"]
    if len(handlers) != 1 or isinstance(handlers[0], ast.AsyncFunctionDef):
        raise rejection("validation", "The code must define exactly one top-level `def handler(*, ...)`.")
    handler = handlers[0]
    if handler.args.args or handler.args.posonlyargs or handler.args.vararg:
        raise rejection("validation", "The handler's arguments must be keyword-only: `def handler(*, a, b)`.")
    if not any(isinstance(node, ast.Return) and node.value for node in ast.walk(handler)):
        raise rejection("validation", 'The handler must return {"ok", "status", "data", "error"}.')
    for node in ast.walk(tree):
        _check_node(node, capabilities)
    declared = set(spec["parameters"]["properties"])
    named = {argument.arg for argument in handler.args.kwonlyargs}
    if unknown := sorted((named | set(_keys_read(handler))) - declared - {"_secrets"}):
        raise rejection(
            "schema_mismatch", f"The handler reads {', '.join(unknown)}, which `parameters` lacks."
        )
    if not handler.args.kwarg and (untaken := sorted(declared - named)):
        raise rejection(
            "schema_mismatch", f"The handler does not take {', '.join(untaken)}, which `parameters` has."
        )


def _check_node(node: ast.AST, capabilities: Collection[str]) -> None:
    match node:
        case ast.Name(id=name) if name in _BANNED_NAMES:
            raise rejection("validation", f"`{name}` is not allowed in a tool.")
        case ast.Attribute(attr=name) if name in _BANNED_ATTRIBUTES:
            raise rejection("validation", f"`.{name}` is not allowed in a tool.")
        case ast.Call(
            func=ast.Attribute(attr="write" | "write_text" | "write_bytes"), args=[ast.Constant(value=text)]
        ):
            if "placeholder" in str(text).lower():
                raise rejection("validation", "A tool must produce real content, not a placeholder file.")
        case ast.Import(names=aliases):
            for alias in aliases:
                _check_import(alias.name, capabilities)
        case ast.ImportFrom(module=module):
            _check_import(module or "", capabilities)


def _check_import(module: str, capabilities: Collection[str]) -> None:
    top = module.partition(".")[0]
    if top in _NEVER_IMPORTED:
        raise rejection("import", f"A tool may not import {top}.")
    if (needed := _NEEDS_CAPABILITY.get(top)) and needed not in capabilities:
        raise rejection(
            "import", f"Importing {top} needs the {needed} capability, which this namespace lacks."
        )


def _keys_read(handler: ast.FunctionDef) -> Iterator[str]:
    """The keys that a handler looks up in its `**kwargs`."""
    rest = handler.args.kwarg.arg if handler.args.kwarg else None
    for node in ast.walk(handler):
        match node:
            case (
                ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=str(key)))
                | ast.Call(
                    func=ast.Attribute(value=ast.Name(id=name), attr="get"),
                    args=[ast.Constant(value=str(key)), *_],
                )
            ) if name == rest:
                yield key
