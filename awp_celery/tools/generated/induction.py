"""Code that several workers each wrote, alike but for its constants, becomes a tool."""

import ast
import hashlib
from contextlib import suppress
from dataclasses import replace

from awp_celery.definition.models.capabilities import CodeMode
from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated import checks
from awp_celery.tools.generated.creation import register
from awp_celery.tools.types import Call, Tool

_WORKERS_NEEDED = 3
_MOST_PARAMETERS = 12
_TYPES = {str: "string", int: "number", float: "number"}


def inducing(code_tool: Tool, code_mode: CodeMode) -> Tool:
    def run(call: Call, arguments: Json) -> object:
        data = code_tool.run(call, arguments)
        with suppress(
            ToolError, RecursionError
        ):  # much code cannot be a tool, and that is no fault of the call
            spec = generalise(arguments["code"], code_mode.tool_creation_namespace)
            scope = call.scope
            if spec and scope.store.note_code_shape(spec["name"], scope.caller) == _WORKERS_NEEDED:
                register(call, spec, code_mode)
        return data

    return replace(code_tool, run=run)


def generalise(code: str, namespace: str) -> Json | None:
    """The code as a tool whose parameters are its constants. Its name depends on its shape alone."""
    lifter = _Lifter()
    body = lifter.visit(checks.parse(code))
    names = {node.id for node in ast.walk(body) if isinstance(node, ast.Name)}
    if not 0 < len(lifter.properties) <= _MOST_PARAMETERS or "sdk" in names:
        return None
    handler = checks.parse(f"def handler(*, {', '.join(lifter.properties)}):\n return {{'ok': True}}").body[0]
    assert isinstance(handler, ast.FunctionDef)
    handler.body[:0] = body.body
    shape = hashlib.sha256(ast.dump(body).encode()).hexdigest()[:6]
    return {
        "name": f"{namespace}.induced_{shape}",
        "description": f"Runs this code and gives what it prints:\n{ast.unparse(body)[:600]}",
        "parameters": {"type": "object", "properties": lifter.properties},
        "code": ast.unparse(handler),
    }


class _Lifter(ast.NodeTransformer):
    def __init__(self) -> None:
        self.properties: Json = {}

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        kind = _TYPES.get(type(node.value))
        if kind is None or node.value == float("inf"):
            return node
        name = f"value_{len(self.properties) + 1}"
        self.properties[name] = {"type": kind, "default": node.value}
        return ast.Name(name, ast.Load())

    def _keep(self, node: ast.AST) -> ast.AST:
        return node

    # Constants in these cannot be swapped for names.
    visit_JoinedStr = visit_MatchValue = visit_MatchMapping = _keep
