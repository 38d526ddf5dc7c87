"""Reads the tools in one Python file of a workflow from its source. The worker never imports the file."""

import ast
import posixpath
from collections.abc import Iterator, Mapping
from typing import Any

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Report
from awp_celery.tools.functions import Function, FunctionPlace
from awp_celery.tools.signatures import (
    TYPING_MODULES,
    Parameter,
    constant,
    describe,
    is_plain,
    is_plain_field,
    is_shown,
    keywords,
    last_name,
    secret_names,
    true_hints,
)

_Definition = ast.FunctionDef | ast.AsyncFunctionDef
# A tool is trusted, so its code must not lie where a model can replace it.
_WRITABLE_BY_AGENTS = ("workspace/", "output/")
_SERVER_CLASSES = ("FastMCP", "MCPServer")


class ToolModule:
    """The functions that a file defines at its top level, and the constants that their decorators may name."""

    def __init__(self, bundle: Bundle, path: str) -> None:
        self.path = path
        source = ""
        if not path.startswith(_WRITABLE_BY_AGENTS):
            source = bundle.text(path) or ""
        # Validation has already reported a file that does not parse.
        tree = parse_python(source, path, rule_names.TOOL_NAME, Report(strict=False))
        self._functions: list[_Definition] = []
        self._assigned: dict[str, ast.expr] = {}
        # The names that may look like Python's own types, and are not.
        self._redefined: set[str] = set()
        self._tree = tree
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
                case ast.ClassDef(name=name):
                    self._redefined.add(name)
                case ast.ImportFrom(module=module, names=names) if module not in TYPING_MODULES:
                    self._redefined.update(each.asname or each.name for each in names)
        self._redefined.update(self._assigned)

    def decorated(self) -> Iterator[Function]:
        """The functions with a decorator such as `@app.tool`. One that gives no name is `<file>.<function>`."""
        for name, node, decorator in self._readable_decorators():
            yield self._function(name, node, keywords(decorator))

    def first_unread_registration(self) -> int | None:
        """The first line that may register a tool which `decorated` does not give, as one in a loop does."""
        if self._tree is None:
            return None
        read = {getattr(decorator, "func", decorator) for _, _, decorator in self._readable_decorators()}
        servers = {
            name
            for name, value in self._assigned.items()
            if isinstance(value, ast.Call) and last_name(value.func) in _SERVER_CLASSES
        }
        lines = []
        for node in ast.walk(self._tree):
            used = list(getattr(node, "decorator_list", ()))
            if isinstance(node, ast.Call):
                used.append(node.func)
                # Code that is handed the server may register anything.
                given = [*node.args, *keywords(node).values()]
                lines += [each.lineno for each in given if isinstance(each, ast.Name) and each.id in servers]
            for each in used:
                if isinstance(each, ast.Attribute) and each.attr in ("tool", "add_tool") and each not in read:
                    lines.append(each.lineno)
        return min(lines, default=None)

    def _readable_decorators(self) -> Iterator[tuple[str, _Definition, ast.expr]]:
        """The tool decorators of top-level functions whose name the source shows, each after that name."""
        stem = posixpath.basename(self.path).removesuffix(".py")
        for node in self._functions:
            for decorator in node.decorator_list:
                called = decorator.func if isinstance(decorator, ast.Call) else decorator
                if not (isinstance(called, ast.Attribute) and called.attr == "tool"):
                    continue
                given = next(iter(getattr(decorator, "args", ())), keywords(decorator).get("name"))
                name = self._value(given) if given else f"{stem}.{node.name}"
                if isinstance(name, str) and name:
                    yield name, node, decorator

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
            FunctionPlace(path=self.path, function=node.name),
            secrets=secret_names(self._value(options.get("secrets"))),
            repeatable=self._value(options.get("repeatable")) is True or "idempotenthint" in hints,
            read_only=self._value(options.get("read_only")) is True or "readonlyhint" in hints,
            needs_import=not self._source_is_enough(node.args, listed),
        )

    def _source_is_enough(self, arguments: ast.arguments, listed: list[Parameter]) -> bool:
        """Whether the source tells all that a model should know of these parameters."""
        defaults = [self._resolved(each) for each in (*arguments.defaults, *arguments.kw_defaults)]
        fields = [each for each in defaults if isinstance(each, ast.Call) and last_name(each.func) == "Field"]
        are_plain = all(is_plain(each.annotation, self._redefined) for each in listed if is_shown(each))
        return are_plain and all(map(is_plain_field, fields))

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
        return true_hints(constant(node) or {name: constant(value) for name, value in keywords(node).items()})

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
