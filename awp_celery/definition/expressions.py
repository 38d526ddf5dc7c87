"""Conditions such as `when`: a small subset of Python that can read values and nothing else."""

import ast
import operator
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

from awp_celery.errors import AwpError

_MAX_SOURCE_CHARS = 4_000
_MAX_DEPTH = 50
_MAX_INTEGER_BITS = 4_096
_MAX_JOINED_ITEMS = 1_000_000  # over one whole evaluation
_ERROR_CHARS = 200

# How Python writes the constants that an author may know from YAML or JSON.
_PYTHON_SPELLINGS = {"true": "True", "false": "False", "null": "None", "none": "None"}

_ARITHMETIC: dict[type[ast.AST], Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
}
_UNARY: dict[type[ast.AST], Callable[[Any], Any]] = {
    ast.Not: operator.not_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type[ast.AST], Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, container: item in container,
    ast.NotIn: lambda item, container: item not in container,
}
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.And, ast.Or)
_READS = (ast.Name, ast.Attribute, ast.Subscript, ast.Load, ast.List, ast.Tuple)
_ALWAYS_ALLOWED = frozenset({*_OPERATIONS, *_READS, *_ARITHMETIC, *_UNARY, *_COMPARISONS})


class ExpressionError(AwpError):
    """An expression is outside the subset, or cannot be worked out from the values given."""


def check(source: str, names: Collection[str] = ("state",)) -> None:
    """Raise ExpressionError if the expression is malformed, or uses a name that is not in `names`."""
    for node in ast.walk(_parse(source)):
        if isinstance(node, ast.Name) and node.id not in names:
            raise _unknown_name(node.id, names)


def evaluate(source: str, names: Mapping[str, Any]) -> Any:
    """The expression's value. `a.b` looks up a key and gives None when it is absent."""
    tree = _parse(source)
    try:
        return _Evaluation(names).value(tree)
    except (TypeError, ValueError, ArithmeticError, LookupError, RecursionError) as error:
        raise ExpressionError(f"{type(error).__name__}: {str(error)[:_ERROR_CHARS]}") from error


@lru_cache(maxsize=4_096)
def _parse(source: str) -> ast.expr:
    """The expression's syntax tree. Raises ExpressionError unless all of it is within the subset."""
    if len(source) > _MAX_SOURCE_CHARS:
        raise ExpressionError(f"it is longer than {_MAX_SOURCE_CHARS:,} characters")
    try:
        # A YAML block may spread one expression over several lines.
        tree = ast.parse(source.replace("\n", " ").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", error)
        raise ExpressionError(f"it is not an expression ({cause})") from error
    pending: list[tuple[ast.AST, int]] = [(tree, 1)]
    while pending:
        node, depth = pending.pop()
        if depth > _MAX_DEPTH:
            raise ExpressionError(f"it is nested more than {_MAX_DEPTH} deep")
        _check_allowed(node)
        pending.extend((child, depth + 1) for child in ast.iter_child_nodes(node))
    return tree


def _check_allowed(node: ast.AST) -> None:
    match node:
        case ast.Call(func=ast.Attribute(attr="get"), args=[_] | [_, _], keywords=[]):
            pass
        case ast.Call():
            raise ExpressionError("the only call allowed is .get(key) or .get(key, default)")
        case ast.Constant(value=None | str() | int() | float()) | ast.Dict(keys=[]):
            pass
        case _ if type(node) not in _ALWAYS_ALLOWED:
            raise ExpressionError(f"it uses syntax that conditions do not have ({type(node).__name__})")


def _unknown_name(name: str, names: Collection[str]) -> ExpressionError:
    if name in _PYTHON_SPELLINGS:
        hint = f"write {_PYTHON_SPELLINGS[name]}"
    else:
        known = " or ".join(names) or "nothing"
        hint = f"values are read from {known}"
    return ExpressionError(f"the name {name} is unknown; {hint}")


class _Evaluation:
    """One walk over a parsed expression. It counts the items that `+` joins, so that memory stays bounded."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names
        self._joined_items = 0

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                if node.id not in self._names:
                    raise _unknown_name(node.id, self._names)
                return self._names[node.id]
            case ast.Attribute():
                return self._mapping(node.value).get(node.attr)
            case ast.Call(func=ast.Attribute(value=owner)):
                return self._mapping(owner).get(*map(self.value, node.args))
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.List():
                return [self.value(item) for item in node.elts]
            case ast.Tuple():
                return tuple(self.value(item) for item in node.elts)
            case ast.BoolOp():
                combine = all if isinstance(node.op, ast.And) else any
                return combine(self.value(operand) for operand in node.values)
            case ast.UnaryOp():
                return _UNARY[type(node.op)](self.value(node.operand))
            case ast.BinOp():
                return self._calculate(node.op, self.value(node.left), self.value(node.right))
            case ast.Compare():
                return self._compare(node)
            case _:  # parsing lets nothing else through but `{}`
                return {}

    def _mapping(self, node: ast.expr) -> Mapping[Any, Any]:
        value = self.value(node)
        if not isinstance(value, Mapping):
            kind = "None" if value is None else f"of type {type(value).__name__}"
            raise ExpressionError(f"{ast.unparse(node)} is {kind}, so it has no fields")
        return value

    def _compare(self, node: ast.Compare) -> bool:
        left = self.value(node.left)
        for comparison, operand in zip(node.ops, node.comparators, strict=True):
            right = self.value(operand)
            if not _COMPARISONS[type(comparison)](left, right):
                return False
            left = right
        return True

    def _calculate(self, operation: ast.operator, left: Any, right: Any) -> Any:
        if isinstance(left, int | float) and isinstance(right, int | float):
            result = _ARITHMETIC[type(operation)](left, right)
            if isinstance(result, int) and result.bit_length() > _MAX_INTEGER_BITS:
                raise ExpressionError("a number in it grows too large")
            return result
        # Repeating (`*`) and formatting (`%`) are left out: a few characters of either can fill memory.
        is_join = isinstance(operation, ast.Add) and isinstance(left, str | list | tuple)
        if not is_join:
            raise ExpressionError(
                f"arithmetic needs numbers, not {type(left).__name__} and {type(right).__name__}"
            )
        self._joined_items += len(left) + len(right)
        if self._joined_items > _MAX_JOINED_ITEMS:
            raise ExpressionError(f"it joins more than {_MAX_JOINED_ITEMS:,} items")
        return left + right
