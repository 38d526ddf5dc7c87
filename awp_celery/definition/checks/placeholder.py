"""Recognises the agent.py of AWP's early template, which does no work.

The reference runtime cannot construct such a class, and falls back on its built-in agent. Here the class runs.
"""

import ast

from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.report import Place, Report

_Function = ast.FunctionDef | ast.AsyncFunctionDef


def warn_of_placeholder(module: ast.Module, path: str, class_name: str, report: Report) -> None:
    for statement in module.body:
        if (
            isinstance(statement, ast.ClassDef)
            and statement.name == class_name
            and _is_placeholder(statement)
        ):
            Place(path, statement.lineno, report).warn(
                rule_names.PLACEHOLDER,
                "This agent.py is a placeholder: it returns a fixed result with confidence 0, and asks no model.",
                "Delete the file to use the built-in agent, or write its `run`.",
            )


def _is_placeholder(agent: ast.ClassDef) -> bool:
    """Whether it is an `AWPAgent` with no constructor, whose `run` only returns a literal with confidence 0."""
    bases = [ast.unparse(base).rpartition(".")[2] for base in agent.bases]
    methods = {each.name: each for each in agent.body if isinstance(each, _Function)}
    if bases != ["AWPAgent"] or "__init__" in methods or "run" not in methods:
        return False
    match [statement for statement in methods["run"].body if not _does_nothing(statement)]:
        case [ast.Return(value=ast.Dict() as result)]:
            return _is_literal(result) and any(_has_no_confidence(each) for each in (result, *result.values))
    return False


def _does_nothing(statement: ast.stmt) -> bool:
    """Whether it is a docstring, `...` or `pass`."""
    match statement:
        case ast.Pass() | ast.Expr(value=ast.Constant()):
            return True
    return False


def _is_literal(value: ast.expr | None) -> bool:
    """Whether the value is written out in full, but for the agent's own name."""
    match value:
        case ast.Constant() | ast.UnaryOp(operand=ast.Constant()) | ast.Attribute(ast.Name("self"), "name"):
            return True
        case ast.Dict(keys, values):
            return all(_is_literal(each) for each in (*keys, *values))
        case ast.List(items) | ast.Tuple(items):
            return all(_is_literal(each) for each in items)
    return False


def _has_no_confidence(result: ast.expr) -> bool:
    if not isinstance(result, ast.Dict):
        return False
    for entry in zip(result.keys, result.values, strict=True):
        match entry:
            case ast.Constant("confidence"), ast.Constant(0):
                return True
    return False
