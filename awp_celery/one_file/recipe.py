"""What a `Workflow` writes down. Its records are named tuples, since `dataclasses` is slow to import."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from awp_celery.errors import InvalidInput

if TYPE_CHECKING:
    from awp_celery.one_file.compiling import Compiled

Function = Callable[..., Any]

_OUR_FOLDER = f"{Path(__file__).parents[1]}/"
GUARD = '`if __name__ == "__main__":`'


class Line(NamedTuple):
    """A line of the user's code."""

    # An absolute path, or a name such as `<stdin>` if the code is in no file.
    file: str
    number: int
    # The package that the file was imported as part of, if any.
    package: str = ""

    def __str__(self) -> str:
        return f"{Path(self.file).name}:{self.number}"

    @property
    def is_in_a_file(self) -> bool:
        return not self.file.startswith("<")


class Origin(NamedTuple):
    """Where something was declared."""

    call: Line
    # The top-level statement that led to that call. A worker makes the declaration again by importing its file.
    statement: Line | None


class Tool(NamedTuple):
    name: str
    origin: Origin
    function: Function
    secrets: tuple[str, ...] = ()
    repeatable: bool = False
    read_only: bool = False
    approval: bool = False
    timeout: float | None = None
    # What the decorator gave back: the function, with a record and any approval for code that calls it itself.
    guarded: Function | None = None


class NodeRecipe(NamedTuple):
    """One node. It has the fields of every kind."""

    kind: Literal["agent", "step", "approval", "manager"]
    name: str
    origin: Origin
    after: tuple[str, ...]
    when: str | None
    for_each: str | None = None
    timeout: float | None = None
    retries: int | None = None
    function: Function | None = None
    prompt: str = ""
    output: type[Any] | None = None
    # The names of the workflow's own tools, and the names or patterns of others.
    tools: tuple[str, ...] = ()
    model: str | None = None
    worker_model: str | None = None
    max_loops: int | None = None
    max_workers: int | None = None


class Recipe:
    """All that one `Workflow` has been told."""

    def __init__(
        self, name: str, max_tokens: int | None, max_cost_usd: float | None, env: tuple[str, ...]
    ) -> None:
        self.name = name
        self.max_tokens = max_tokens
        self.max_cost_usd = max_cost_usd
        self.env = env
        self.origin = origin_here()
        self.nodes: dict[str, NodeRecipe] = {}
        self.tools: dict[str, Tool] = {}
        # This is kept, so that a program goes on submitting the code that it first did when its files change.
        self.compiled: Compiled | None = None
        latest[name] = self

    def add_node(self, node: NodeRecipe) -> None:
        if earlier := self.nodes.get(node.name):
            raise mistake(
                f"The name {node.name} is already used at {earlier.origin.call}. Rename one of them."
            )
        self.nodes[node.name] = node
        self.compiled = None

    def add_tool(self, tool: Tool) -> None:
        if earlier := self.tools.get(tool.name):
            if wraps(tool.function, earlier.guarded or earlier.function):
                raise InvalidInput(f"{earlier.origin.call}: {hidden_decorator(tool.name, 'tool')}")
            raise mistake(
                f"A tool called {tool.name} is already declared at {earlier.origin.call}. Rename one of them."
            )
        self.tools[tool.name] = tool
        self.compiled = None


class PythonWorkflow:
    """The base of `Workflow`, by which the client knows one."""

    _recipe: Recipe


# By name, the last recipe that this process has made.
latest: dict[str, Recipe] = {}
# The files that this process is importing only for what they declare.
being_read: list[str] = []


def refuse_while_reading() -> None:
    """Raise if a file that is imported only for what it declares goes on to start or deploy a run."""
    if being_read:
        raise unguarded(origin_here().statement or origin_here().call)


def unguarded(statement: Line) -> InvalidInput:
    return InvalidInput(
        f"{statement}: This line starts or deploys a workflow whenever the file is imported, and workers import it. "
        f"Put it under {GUARD}."
    )


def wraps(outer: object, inner: Function) -> bool:
    """Whether `outer` is what one or more decorators made of `inner`."""
    pending, seen = [outer], set()
    while pending:
        each = pending.pop()
        if id(each) in seen or not callable(each):
            continue
        seen.add(id(each))
        held = [getattr(each, "__wrapped__", None)]
        for cell in getattr(each, "__closure__", None) or ():  # A decorator need not use `functools.wraps`.
            with suppress(ValueError):  # The cell is empty.
                held.append(cell.cell_contents)
        if outer is not inner and any(one is inner for one in held):
            return True
        pending += held
    return False


def hidden_decorator(name: str, kind: str) -> str:
    return f"{name} has a decorator above `@flow.{kind}`, where it would not act in a run. Put it below."


def mistake(message: str) -> InvalidInput:
    """An error about the user's call that is under way."""
    return InvalidInput(f"{origin_here().call}: {message}")


def origin_here() -> Origin:
    frames = _callers()
    return Origin(_line_of(frames[0]), next(iter(statements_under_way()), None))


def statements_under_way() -> list[Line]:
    """The top-level statements that have led to this call, the innermost first."""
    return [_line_of(frame) for frame in _callers() if frame.f_code.co_name == "<module>"]


def _callers() -> list[FrameType]:
    """The frames that are not ours, the innermost first."""
    frames = []
    frame: FrameType | None = sys._getframe()
    while frame:
        if not frame.f_code.co_filename.startswith(_OUR_FOLDER):
            frames.append(frame)
        frame = frame.f_back
    return frames


def _line_of(frame: FrameType) -> Line:
    file = frame.f_code.co_filename
    if file.startswith("<"):
        return Line(file, frame.f_lineno)
    if "__file__" not in frame.f_globals:  # A notebook's cell has a made-up path.
        return Line("<cell>", frame.f_lineno)
    return Line(str(Path(file).resolve()), frame.f_lineno, frame.f_globals.get("__package__") or "")
