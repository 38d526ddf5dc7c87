"""Reads the tools in one Python file of a workflow from its source. The worker never imports the file."""

import ast
import posixpath
from collections.abc import Iterator, Mapping
from typing import Any

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Report
from awp_celery.tools.functions import Function, FunctionPlace, secret_names
from awp_celery.tools.signatures import Parameter, constant, describe, is_context, keywords, last_name

_Definition = ast.FunctionDef | ast.AsyncFunctionDef
# A tool is trusted, so its code must not lie where a model can replace it.
_WRITABLE_BY_AGENTS = ("workspace/", "output/")


class ToolModule:
    """The functions that a file defines at its top level, and the constants that their decorators may name."""

    def __init__(self, bundle: Bundle, path: str) -> None:
        self._path = path
        source = ""
        if not path.startswith(_WRITABLE_BY_AGENTS):
            source = bundle.text(path) or ""
        # Validation has already reported a file that does not parse.
        tree = parse_python(source, path, rule_names.TOOL_NAME, Report(strict=False))
        self._functions: list[_Definition] = []
        self._assigned: dict[str, ast.expr] = {}
        if tree is None:
            return
        for node in _top_level(tree):
            match node:
                case ast.FunctionDef() | ast.AsyncFunctionDef():
                    self._functions.append(node)
                case ast.Assign(targets=[ast.Name(name)], value=value):
                    self._assigned[name] = value
                case ast.AnnAssign(target=ast.Name(name), value=ast.expr() as value):
                    self._assigned[name] = value

    def decorated(self) -> Iterator[Function]:
        """The functions with a decorator such as `@app.tool`. One that gives no name is `<file>.<function>`."""
        for node in self._functions:
            for decorator in node.decorator_list:
                called = decorator.func if isinstance(decorator, ast.Call) else decorator
                if not (isinstance(called, ast.Attribute) and called.attr == "tool"):
                    continue
                options = keywords(decorator)
                given = next(iter(getattr(decorator, "args", ())), options.get("name"))
                stem = posixpath.basename(self._path).removesuffix(".py")
                name = self._value(given) if given else f"{stem}.{node.name}"
                if isinstance(name, str) and name:
                    yield self._function(name, node, options)

    def named_after(self, name: str) -> Iterator[Function]:
        """The functions called `action` or `namespace_action`, which need no decorator to be the declared tool."""
        for node in self._functions:
            if node.name in (name.rpartition(".")[2], name.replace(".", "_")):
                yield self._function(name, node, {})

    def _function(self, name: str, node: _Definition, options: Mapping[str, ast.expr]) -> Function:
        """Describe a function as a tool. `options` are the keyword arguments of its decorator."""
        listed = list(self._parameters(node.args))
        summary, schema = describe(
            listed, ast.get_docstring(node) or "", takes_any=node.args.kwarg is not None
        )
        hints = self._hints(options.get("annotations"))
        return Function(
            name,
            str(self._value(options.get("description")) or summary),
            schema,
            FunctionPlace(path=self._path, function=node.name),
            secrets=secret_names(self._value(options.get("secrets"))),
            contexts=tuple(each.name for each in listed if is_context(each)),
            repeatable=self._value(options.get("repeatable")) is True or "idempotenthint" in hints,
            read_only=self._value(options.get("read_only")) is True or "readonlyhint" in hints,
        )

    def _parameters(self, arguments: ast.arguments) -> Iterator[Parameter]:
        positional = [*arguments.posonlyargs, *arguments.args]
        undefaulted = [None] * (len(positional) - len(arguments.defaults))
        defaults = [*undefaulted, *arguments.defaults, *arguments.kw_defaults]
        for argument, default in zip([*positional, *arguments.kwonlyargs], defaults, strict=True):
            annotation = self._resolved(argument.annotation)
            if not (isinstance(default, ast.Call) and last_name(default.func) == "Field"):
                yield Parameter(argument.arg, annotation, default is None, constant(default))
                continue
            # The default is pydantic's `Field(...)`, which holds the real default and a description.
            options = keywords(default)
            given = next(iter(default.args), options.get("default"))
            required = "default_factory" not in options and (given is None or constant(given) is ...)
            note = str(self._value(options.get("description")) or "")
            yield Parameter(argument.arg, annotation, required, constant(given), note)

    def _hints(self, node: ast.expr | None) -> set[str]:
        """The names of the MCP annotations that are true, in lower case and without underscores.

        They may be written as a dict or as a ToolAnnotations, and in camel case or in snake case.
        """
        node = self._resolved(node)
        hints = constant(node) or {name: constant(value) for name, value in keywords(node).items()}
        listed = hints.items() if isinstance(hints, dict) else ()
        return {str(name).replace("_", "").lower() for name, value in listed if value is True}

    def _value(self, node: ast.expr | None) -> Any:
        """The value of a literal, which may be written with the names of the module's constants."""
        node = self._resolved(node)
        if isinstance(node, ast.List | ast.Tuple):
            return [constant(self._resolved(each)) for each in node.elts]
        return constant(node)

    def _resolved(self, node: ast.expr | None) -> ast.expr | None:
        """What the module assigns to a name. Any other expression is given back as it is."""
        return self._assigned.get(node.id, node) if isinstance(node, ast.Name) else node


def _top_level(parent: ast.AST) -> Iterator[ast.AST]:
    """The statements that importing a module runs."""
    for node in ast.iter_child_nodes(parent):
        yield node
        if isinstance(node, ast.If | ast.Try | ast.ExceptHandler | ast.With):
            yield from _top_level(node)
