"""Reads what a class's source says of its fields, which Python does not keep.

The OpenAPI document and the manual's reference are made from this. Nothing that runs a workflow imports it.
"""

import ast
import inspect
import sys
from dataclasses import dataclass
from functools import cache
from itertools import takewhile


@dataclass(frozen=True)
class DeclaredField:
    name: str
    # The annotation and the default as they are written. Each is empty if there is none.
    annotation: str
    default: str
    # The string below it, which editors show too, and the comment above it.
    docstring: str
    comment: str
    # Whether it is a key that a TypedDict may lack.
    is_optional: bool

    @property
    def meaning(self) -> str:
        return " ".join((self.docstring or self.comment).split())


@cache
def _source(module: str) -> tuple[ast.Module, list[str]]:
    text = inspect.getsource(sys.modules[module])
    return ast.parse(text), text.split("\n")


def declared_fields(owner: type) -> list[DeclaredField]:
    """The public fields of one of this package's classes, or an enum's members. Inherited ones come first."""
    if not owner.__module__.startswith("awp_celery."):
        return []
    tree, lines = _source(owner.__module__)
    node = next(each for each in tree.body if isinstance(each, ast.ClassDef) and each.name == owner.__name__)
    found: list[DeclaredField] = []
    # A TypedDict forgets its bases, so they are looked up by name.
    for base in node.bases:
        if parent := getattr(sys.modules[owner.__module__], ast.unparse(base), None):
            found += declared_fields(parent)
    is_partial = "total=False" in map(ast.unparse, node.keywords)
    for statement, following in zip(node.body, [*node.body[1:], None], strict=True):
        if isinstance(statement, ast.AnnAssign):
            name, annotation = ast.unparse(statement.target), ast.unparse(statement.annotation)
        elif isinstance(statement, ast.Assign):
            name, annotation = ast.unparse(statement.targets[0]), ""
        else:
            continue
        if name.startswith("_") or name == "model_config":
            continue
        is_optional = not annotation.startswith("Required[") if is_partial else "NotRequired[" in annotation
        default = ast.unparse(statement.value) if statement.value else ""
        comment = _comment_above(lines, statement.lineno)
        found.append(DeclaredField(name, annotation, default, _string_in(following), comment, is_optional))
    return found


def _string_in(statement: ast.stmt | None) -> str:
    match statement:
        case ast.Expr(ast.Constant(str(text))):
            return inspect.cleandoc(text)
    return ""


def _comment_above(lines: list[str], line_number: int) -> str:
    upwards = map(str.strip, reversed(lines[: line_number - 1]))
    comment = list(takewhile(lambda line: line.startswith("#"), upwards))
    return " ".join(line.removeprefix("# ") for line in reversed(comment))
