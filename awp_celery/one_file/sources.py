"""The user's modules that go along with a workflow, and whether a worker could find each function in them."""

import ast
import builtins
import dis
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType

from awp_celery.errors import InvalidInput
from awp_celery.one_file.recipe import GUARD, Function, Line, Origin

_LIBRARY_FOLDERS = frozenset({"site-packages", "dist-packages"})
# The keys of OpenAI, Anthropic and those who copy their form, of Groq, xAI and Google. A placeholder has no digits.
_PROVIDER_KEY = re.compile(rb"(?<![\w-])(?:sk-|gsk_|xai-|AIza)(?=[\w-]*\d)(?=[\w-]*[a-z])[\w-]{32,}")


@dataclass(frozen=True, slots=True)
class _Module:
    data: bytes
    # The lines that run only when the file is a script.
    guarded_lines: frozenset[int]
    # The names that only those lines define.
    guarded_names: frozenset[str]


class Sources:
    """The file that made a workflow, the files that declare its parts, and the modules near them that they import."""

    def __init__(self, made_at: Line) -> None:
        if not made_at.is_in_a_file:
            raise InvalidInput(
                f"{made_at}: This Workflow was made in a notebook or at a prompt, which a worker cannot import. "
                "Put it in a .py file, and import it from there."
            )
        self._main = Path(made_at.file)
        self._root = root_of(self._main, made_at.package)
        self._modules: dict[Path, _Module] = {}
        self._add(self._main)

    @property
    def files(self) -> dict[str, bytes]:
        """Each module's content, by its path from the folder that goes on `sys.path`."""
        return {self._relative(path): module.data for path, module in self._modules.items()}

    @property
    def guarded_lines(self) -> dict[str, frozenset[int]]:
        """By the absolute path of each module, the lines that a worker does not run."""
        return {str(path): module.guarded_lines for path, module in self._modules.items()}

    def file_declaring(self, name: str, origin: Origin, function: Function | None) -> str:
        """The file that a worker imports to find this part, which then goes along. Raises InvalidInput if none does."""
        statement = origin.statement
        remedy = f"Declare it at the top level of {self._main.name}, or of a module beside it."
        if statement is None or not self._is_own(Path(statement.file)):
            raise InvalidInput(
                f"{origin.call}: A worker could not find {name}, since importing the workflow's files does not "
                f"declare it. {remedy}"
            )
        path = Path(statement.file)
        self._add(path)
        if statement.number in self._modules[path].guarded_lines:
            raise InvalidInput(
                f"{origin.call}: A worker could not find {name}, since it is declared only under {GUARD}, "
                f"which does not run there. {remedy}"
            )
        self._check_names(name, function)
        return self._relative(path)

    def _check_names(self, name: str, function: Function | None) -> None:
        """Raise if the function reads a global that is defined only when its file is a script."""
        code = getattr(inspect.unwrap(function), "__code__", None) if function else None
        module = self._modules.get(Path(code.co_filename).resolve()) if code else None
        if code is None or module is None:
            return
        if lacking := sorted(module.guarded_names.intersection(_globals_read(code))):
            raise InvalidInput(
                f"{Line(code.co_filename, code.co_firstlineno)}: {name} uses {lacking[0]}, which is defined only "
                f"under {GUARD}, and that does not run on a worker. Define it above, or pass it in `state`."
            )

    def _is_own(self, path: Path) -> bool:
        """Whether the file is the user's, and not an installed library's."""
        if path == self._main:
            return True
        if path.suffix != ".py" or not path.is_relative_to(self._root):
            return False
        parts = path.relative_to(self._root).parts
        if self._root.name in _LIBRARY_FOLDERS:  # The workflow is itself installed, among the libraries.
            return parts[0] == self._main.relative_to(self._root).parts[0]
        return _LIBRARY_FOLDERS.isdisjoint(parts)

    def _relative(self, path: Path) -> str:
        # A script may have no suffix.
        return path.relative_to(self._root).as_posix().removesuffix(".py") + ".py"

    def _add(self, first: Path) -> None:
        pending = [first]
        while pending:
            path = pending.pop()
            if path in self._modules:
                continue
            data, tree = _read(path)
            _refuse_keys(path, data)
            guarded = _guarded_lines(tree)
            self._modules[path] = _Module(data, guarded, _defined_only_in(guarded, tree))
            packages = [folder / "__init__.py" for folder in path.parents if self._root in folder.parents]
            candidates = [*packages, *self._imported_by(path, tree, guarded)]
            pending += [each for each in candidates if self._is_own(each) and each.is_file()]

    def _imported_by(self, path: Path, tree: ast.Module, guarded: frozenset[int]) -> Iterator[Path]:
        """Each file that one of the module's import statements could mean."""
        on_the_path = [self._root, self._main.parent]
        for node in ast.walk(tree):
            if not isinstance(node, ast.Import | ast.ImportFrom) or node.lineno in guarded:
                continue
            folders = on_the_path
            names = [alias.name for alias in node.names]
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module or ''}.{name}" for name in names]
                if node.level:
                    folders = list(path.parents[node.level - 1 : node.level])
            for folder in folders:
                for name in names:
                    yield from _files_of(name, folder)


def root_of(file: Path, package: str = "") -> Path:
    """The folder that goes on `sys.path` for a file: its own, or the one that holds its outermost package."""
    depth = len(package.split(".")) if package else 0
    root = file.parents[min(depth, len(file.parents) - 1)]
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    return root


def _files_of(module: str, folder: Path) -> Iterator[Path]:
    for part in filter(None, module.split(".")):
        yield folder / f"{part}.py"
        folder /= part
        yield folder / "__init__.py"


def _read(path: Path) -> tuple[bytes, ast.Module]:
    try:
        data = path.read_bytes()
        return data, ast.parse(data, path.name)
    except OSError as error:
        raise InvalidInput(
            f"{path} cannot be read: {error.strerror}. Workers need it, so restore it."
        ) from None
    except SyntaxError as error:
        raise InvalidInput(
            f"{path.name}:{error.lineno}: This is not Python: {error.msg}. Correct it."
        ) from None


def _refuse_keys(path: Path, data: bytes) -> None:
    """A module of keys that is kept out of version control would go along, only because it is imported."""
    if found := _PROVIDER_KEY.search(data):
        line = Line(str(path), data.count(b"\n", 0, found.start()) + 1)
        raise InvalidInput(
            f"{line}: This looks like a provider's key, and the file would be stored with the workflow. "
            "Take it out, and set it in the workers' environment."
        )


def _guarded_lines(tree: ast.Module) -> frozenset[int]:
    lines: set[int] = set()
    for node in ast.walk(tree):
        if not isinstance(node, ast.If):
            continue
        test = ast.unparse(node.test)
        if "__name__" not in test or "'__main__'" not in test:
            continue
        is_negated = "!=" in test or test.startswith("not ")
        for statement in node.orelse if is_negated else node.body:
            decorators = getattr(statement, "decorator_list", ())
            first = min(each.lineno for each in (statement, *decorators))
            lines.update(range(first, (statement.end_lineno or first) + 1))
    return frozenset(lines)


def _defined_only_in(lines: frozenset[int], tree: ast.Module) -> frozenset[str]:
    inside: set[str] = set()
    outside = set(vars(builtins))
    for node in ast.walk(tree):
        match node:
            case ast.Name(id=name, ctx=ast.Store()) | ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                pass
            case ast.AsyncFunctionDef(name=name):
                pass
            case ast.alias():
                name = (node.asname or node.name).partition(".")[0]
            case _:
                continue
        (inside if node.lineno in lines else outside).add(name)
    # An `import *` may define any of them.
    return frozenset() if "*" in outside else frozenset(inside - outside)


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)
