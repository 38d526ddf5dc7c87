"""Shows Python as its source spells it, because what `inspect` prints differs between versions of Python."""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any

from awp_celery.declared import DeclaredField
from docs.generator.markdown import code, written

_WIDTH = 88
_MARKER = re.compile(r"(?:Not)?Required\[(.*)\]")
_EXAMPLE = re.compile(r"(?:^    .*\n?)(?:^    .*\n?|^\n(?=    ))*", re.MULTILINE)


def type_of(field: DeclaredField) -> str:
    annotation = _MARKER.sub(r"\1", field.annotation)
    if "Literal" not in annotation:
        annotation = annotation.replace("'", "")
    # A Git host and the site disagree on how a bar is escaped within code in a table.
    if annotation.count("[") > 1 or re.search(r"\[[^\]]*\|", annotation):
        return code(annotation.replace(" | ", " or "))
    return " or ".join(map(code, annotation.split(" | ")))


def signature(name: str, function: Callable[..., Any]) -> str:
    """The function as a stub, so that it is valid Python."""
    node = _definition(function)
    keyword = "async def" if isinstance(node, ast.AsyncFunctionDef) else "def"
    parameters = _parameters(node.args)
    ending = f") -> {_annotation(node.returns)}: ..." if node.returns else "): ..."
    on_one_line = f"{keyword} {name}({', '.join(parameters)}{ending}"
    if len(on_one_line) <= _WIDTH:
        return on_one_line
    return "\n".join([f"{keyword} {name}(", *(f"    {each}," for each in parameters), ending])


def constructor(name: str, initialiser: Callable[..., Any]) -> str:
    return f"class {name}:\n{textwrap.indent(signature('__init__', initialiser), '    ')}"


def attribute(name: str, getter: Callable[..., Any]) -> str:
    returns = _definition(getter).returns
    return f"{name}: {_annotation(returns)}" if returns else name


def _definition(function: Callable[..., Any]) -> ast.FunctionDef | ast.AsyncFunctionDef:
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
    return node


def prose_of(documented: object) -> str:
    """Its own docstring as Markdown, with each indented example fenced."""
    docstring = inspect.cleandoc(documented.__doc__ or "")
    # A dataclass with no docstring is given its signature as one.
    if docstring.startswith(f"{getattr(documented, '__name__', '')}("):
        docstring = ""
    return written(_EXAMPLE.sub(_fence, docstring).strip())


def _fence(example: re.Match[str]) -> str:
    return f"```python\n{textwrap.dedent(example[0]).rstrip()}\n```\n"


def _parameters(arguments: ast.arguments) -> list[str]:
    positional = [*arguments.posonlyargs, *arguments.args]
    defaults = [*[None] * (len(positional) - len(arguments.defaults)), *arguments.defaults]
    shown = list(map(_parameter, positional, defaults))
    if arguments.vararg:
        shown.append(f"*{_parameter(arguments.vararg)}")
    elif arguments.kwonlyargs:
        shown.append("*")
    shown += map(_parameter, arguments.kwonlyargs, arguments.kw_defaults)
    if arguments.kwarg:
        shown.append(f"**{_parameter(arguments.kwarg)}")
    return shown


def _parameter(argument: ast.arg, default: ast.expr | None = None) -> str:
    annotation = f": {_annotation(argument.annotation)}" if argument.annotation else ""
    return argument.arg + annotation + (f" = {ast.unparse(default)}" if default else "")


def _annotation(node: ast.expr) -> str:
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
