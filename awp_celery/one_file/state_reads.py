"""What a `when` or a `for_each` reads of the state, so that a misspelt name can be refused."""

import ast
from typing import NamedTuple


class Read(NamedTuple):
    """An entry of the state, and one of its fields if the text goes on to name one."""

    entry: str
    field: str | None


def reads_of_path(path: str) -> list[Read]:
    entry, *fields = path.removeprefix("state.").split(".")
    return [Read(entry, fields[0] if fields else None)]


def reads_of_condition(condition: str) -> list[Read]:
    """The reads of a well-formed condition, whether they are written `a.b`, `a["b"]` or `a.get("b")`."""
    tree = ast.parse(condition.replace("\n", " ").strip(), mode="eval")
    methods = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    reads = []
    for node in ast.walk(tree):
        match [] if node in methods else _path_of(node):
            case ["state", entry]:
                reads.append(Read(entry, None))
            case ["state", entry, field]:
                reads.append(Read(entry, field))
    return list(dict.fromkeys(reads))


def _path_of(node: ast.AST) -> list[str]:
    """The name and the keys that lead to the node's value. One that is not a plain lookup starts with ""."""
    match node:
        case ast.Name(id=name):
            return [name]
        case (
            ast.Attribute(value=owner, attr=key)
            | ast.Subscript(value=owner, slice=ast.Constant(value=str(key)))
            | ast.Call(func=ast.Attribute(value=owner), args=[ast.Constant(value=str(key)), *_])
        ):
            return [*_path_of(owner), key]
    return [""]
