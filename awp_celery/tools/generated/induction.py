"""Makes a tool of code that several delegates have each run, alike but for its constants."""

import ast
import hashlib
from contextlib import suppress
from dataclasses import replace

from awp_celery.definition.models.capabilities import CodeMode
from awp_celery.json_object import Json
from awp_celery.runlog.tool_specs import GeneratedSpec
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated import checks
from awp_celery.tools.generated.creation import register
from awp_celery.tools.types import Call, Tool

_DELEGATES_NEEDED = 3
_MOST_PARAMETERS = 12
_SHAPE_DIGEST_CHARS = 6
_DESCRIBED_CODE_CHARS = 600
# The types of constant that become parameters, each with its type in JSON Schema.
_TYPES = {str: "string", int: "number", float: "number"}


def inducing(code_tool: Tool, code_mode: CodeMode) -> Tool:
    """The tool that runs code, made to count each block that succeeds towards a generated tool."""

    def run(call: Call, arguments: Json) -> object:
        data = code_tool.run(call, arguments)
        # Much code cannot be a tool, and that is no fault of the call.
        with suppress(ToolError, RecursionError):
            _note_block(call, arguments["code"], code_mode)
        return data

    return replace(code_tool, run=run)


def _note_block(call: Call, code: str, code_mode: CodeMode) -> None:
    """Note that the caller has run code of this shape, and register it once enough delegates have."""
    spec = generalise(code, code_mode.tool_creation_namespace)
    if spec is None:
        return
    delegates = call.scope.store.note_code_shape(spec["name"], call.scope.caller)
    if delegates == _DELEGATES_NEEDED:
        register(call, spec, code_mode)


def generalise(code: str, namespace: str) -> GeneratedSpec | None:
    """The code as a tool whose parameters are its constants. The tool's name depends on the code's shape alone.

    Code that calls other tools gives None, and so does code with no constants or too many.
    """
    lifter = _Lifter()
    lifted = lifter.visit(checks.parse(code))
    names = {node.id for node in ast.walk(lifted) if isinstance(node, ast.Name)}
    if "sdk" in names or not 0 < len(lifter.properties) <= _MOST_PARAMETERS:
        return None
    parameter_list = ", ".join(lifter.properties)
    handler = checks.parse(f"def handler(*, {parameter_list}):\n return {{'ok': True}}").body[0]
    assert isinstance(handler, ast.FunctionDef)
    handler.body = [*lifted.body, *handler.body]
    shape = hashlib.sha256(ast.dump(lifted).encode()).hexdigest()[:_SHAPE_DIGEST_CHARS]
    shown_code = ast.unparse(lifted)[:_DESCRIBED_CODE_CHARS]
    return GeneratedSpec(
        name=f"{namespace}.induced_{shape}",
        description=f"Runs this code and gives what it prints:\n{shown_code}",
        parameters={"type": "object", "properties": lifter.properties},
        code=ast.unparse(handler),
    )


class _Lifter(ast.NodeTransformer):
    """Replaces each constant with a name, and keeps a JSON Schema for each name with the constant as its default."""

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
