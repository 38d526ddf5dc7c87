"""Finds the libraries that a job's code imports, by reading the workflow's source. Nothing here runs that code."""

import ast
import posixpath
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

from awp_celery.sandbox.jobs import JobRequest

# These act when they are imported, or are not libraries at all.
_NEVER_AHEAD = frozenset({"__main__", "antigravity", "this", "awp"})
# A tool's file gets stand-ins under these names.
_TOOL_STAND_INS = frozenset({"mcp", "fastmcp"})
# The bodies of these conditions do not run in a job.
_NEVER_TRUE = ("TYPE_CHECKING", "typing.TYPE_CHECKING", "__name__ == '__main__'")
_SETS_ENVIRONMENT = ("environ.setdefault", "environ.update", "environ.pop", "putenv")
_FILES_KEPT = 1024
# Our own modules that each kind of job may import as it runs.
_JOB_MODULES = {
    "tool": ["usercode.tool_job", "tools.typed_parameters"],
    "executor": ["usercode.executor_job"],
    "gates": ["usercode.gates_job"],
    "phase": ["usercode.phase_job"],
    "invariant": ["usercode.phase_job"],
}


@dataclass(frozen=True, slots=True)
class Start:
    """Where a job's code begins. Jobs that have the same start have the same needs."""

    kind: str
    # The file that it runs, if any.
    path: str | None
    # The modules that it imports by name.
    modules: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Needs:
    # What to import ahead, each as `module` or `module:member`.
    libraries: tuple[str, ...]
    # The top-level modules that must not be loaded ahead, because the job would find another under that name.
    own_names: frozenset[str]
    # If so, only the standard library is imported ahead.
    sets_environment: bool


def start_of(job: JobRequest) -> Start:
    fields: Mapping[str, object] = job
    named = [str(fields.get("name", ""))]
    if job["job"] == "gates":
        named = list(job["extra"].values())
    modules = tuple(name.partition(":")[0] for name in named if ":" in name)
    path = str(fields.get("path", ""))
    runs_a_file = path.endswith(".py") and job["job"] != "invariant"
    # A file of tools is imported in the same way to describe them as to call one.
    kind = "tool" if job["job"] == "describe" else job["job"]
    return Start(kind, path if runs_a_file else None, modules)


def needs_of(start: Start, files: Mapping[str, bytes]) -> Needs:
    """What a job needs. All of a workflow's agents get the same libraries, and so do the tools of one folder."""
    sources = {path: data for path, data in files.items() if path.endswith(".py")}
    entries = _entries(start, sources)
    reader = _Reader(sources, {"", *map(posixpath.dirname, entries)})
    for module in start.modules:
        entries += reader.own_files(module, reader.folders)
    reader.read(entries)

    stand_ins = _TOOL_STAND_INS if start.kind == "tool" else frozenset()
    left_out = _NEVER_AHEAD | stand_ins | _names_in(reader.folders, sources)
    libraries = [f"awp_celery.{module}" for module in _JOB_MODULES.get(start.kind, [])]
    for library in reader.imports:
        top = library.partition(":")[0].partition(".")[0]
        if top not in left_out and (top in sys.stdlib_module_names or not reader.sets_environment):
            libraries.append(library)
    searched = reader.folders if reader.changes_path else {"", posixpath.dirname(start.path or "")}
    return Needs(tuple(libraries), stand_ins | _names_in(searched, sources), reader.sets_environment)


def _entries(start: Start, sources: Mapping[str, bytes]) -> list[str]:
    """The job's own file, and those of the jobs that share its warm process."""
    if start.path is None:
        return []
    if start.kind == "agent":
        return sorted(
            path for path in sources if path == start.path or posixpath.basename(path) == "agent.py"
        )
    return sorted(path for path in sources if posixpath.dirname(path) == posixpath.dirname(start.path))


def _names_in(folders: set[str], sources: Mapping[str, bytes]) -> frozenset[str]:
    """The modules and packages that these folders offer. A folder with no `__init__.py` hides no library."""
    names = set()
    for path in sources:
        folder, name = posixpath.split(path.removesuffix(".py").removesuffix("/__init__"))
        if folder in folders:
            names.add(name)
    return frozenset(names)


class _Reader:
    """Follows imports through the workflow's own files."""

    def __init__(self, sources: Mapping[str, bytes], folders: set[str]) -> None:
        self._sources = sources
        # The workflow's folders that may be on the search path.
        self.folders = folders
        # The absolute imports, in the order met, since some libraries must come before others.
        self.imports: dict[str, None] = {}
        self.sets_environment = False
        self.changes_path = False

    def read(self, paths: list[str]) -> None:
        queue = list(dict.fromkeys(paths))
        seen = set(queue)
        for path in queue:
            if b"sys.path" in self._sources[path] and not self.changes_path:
                self.changes_path = True
                self.folders |= {posixpath.dirname(each) for each in self._sources}
            statements, sets_environment = _scan(self._sources[path])
            self.sets_environment |= sets_environment
            for node in statements:
                for helper in self._follow(node, path):
                    if helper not in seen:
                        seen.add(helper)
                        queue.append(helper)

    def own_files(self, module: str, folders: set[str]) -> list[str]:
        """The workflow's files that importing the module from one of these folders would run."""
        found = []
        for folder in sorted(folders):
            stem = folder
            for part in module.split("."):
                stem = posixpath.join(stem, part)
                found += [path for path in (f"{stem}.py", f"{stem}/__init__.py") if path in self._sources]
        return found

    def _follow(self, node: ast.AST, path: str) -> Iterator[str]:
        """Note what a statement imports, and give the workflow's own files among that."""
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from self._follow_absolute(alias.name)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if node.level:
                    package = "/".join(path.split("/")[: -node.level])
                    module = f"{node.module}.{alias.name}" if node.module else alias.name
                    yield from self.own_files(module, {package})
                else:
                    yield from self._follow_absolute(f"{node.module}:{alias.name}")

    def _follow_absolute(self, name: str) -> list[str]:
        own = self.own_files(name.replace(":", "."), self.folders)
        if not own:
            self.imports[name] = None
        return own


@lru_cache(maxsize=_FILES_KEPT)  # Each agent of a workflow needs the files of all the others.
def _scan(source: bytes) -> tuple[list[ast.Import | ast.ImportFrom], bool]:
    """A file's import statements, and whether it sets an environment variable."""
    nodes = list(_nodes_that_run(source))
    statements = [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    return statements, any(map(_sets_environment, nodes))


def _nodes_that_run(source: bytes) -> Iterator[ast.AST]:
    """A file's nodes from top to bottom, also those in functions. A file that cannot be parsed has none."""
    try:
        stack: list[ast.AST] = [ast.parse(source)]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return
    while stack:
        node = stack.pop()
        yield node
        if isinstance(node, ast.If) and _text_of(node.test) in _NEVER_TRUE:
            stack += reversed(node.orelse)
        else:
            stack += reversed(list(ast.iter_child_nodes(node)))


def _sets_environment(node: ast.AST) -> bool:
    if isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load):
        return _text_of(node.value).endswith("environ")
    return isinstance(node, ast.Call) and _text_of(node.func).endswith(_SETS_ENVIRONMENT)


def _text_of(node: ast.AST) -> str:
    try:
        return ast.unparse(node)
    except (RecursionError, ValueError):
        return ""
