"""Which libraries to import ahead of a job. The worker learns that from what a workflow's earlier jobs imported."""

import posixpath
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from awp_celery.sandbox.jobs import JobRequest
from awp_celery.sandbox.warm.messages import DISTURBED, LOCAL, PLAIN

# These act when they are imported, or are not libraries at all.
_NEVER_AHEAD = frozenset({"__main__", "antigravity", "this", "awp"})
# A tool's file gets stand-ins under these names.
_TOOL_STAND_INS = frozenset({"mcp", "fastmcp"})
# A workflow that was written in Python imports its modules from here.
_PYTHON_WORKFLOW_FOLDER = "src"


@dataclass(frozen=True, slots=True)
class Start:
    """Where a job's code begins."""

    kind: str
    # The file that it runs, or else the function that it calls.
    place: str


@dataclass(frozen=True, slots=True)
class Needs:
    # The modules to import ahead, in order.
    libraries: tuple[str, ...]
    # The modules that must not be loaded ahead, even by another, because the job prepares something for their import.
    left_out: frozenset[str] = frozenset()
    # The top-level modules that must not be loaded ahead, because the job would find another under that name.
    own_names: frozenset[str] = frozenset()


def start_of(job: JobRequest) -> Start:
    fields: Mapping[str, object] = job
    # A file of tools is imported in the same way to describe them as to call one.
    kind = "tool" if job["job"] == "describe" else job["job"]
    return Start(kind, str(fields.get("path") or fields.get("name") or ""))


class Lessons:
    """What the jobs of one kind in one workflow have imported."""

    def __init__(self, paths: Iterable[str]) -> None:
        """`paths` are those of the workflow's files."""
        # The modules and packages in each folder. A folder with no `__init__.py` hides no library.
        self._names_in: dict[str, set[str]] = {}
        for path in paths:
            if path.endswith(".py"):
                folder, name = posixpath.split(path.removesuffix(".py").removesuffix("/__init__"))
                self._names_in.setdefault(folder, set()).add(name)
        # In the order met, since some libraries must come before others.
        self._plain: dict[str, None] = {}
        self._disturbed: dict[Start, set[str]] = {}
        self._local: set[str] = set()

    def learn(self, start: Start, notes: str) -> None:
        """Take in the notes of a job. If it still runs, their last line may be cut short."""
        whole_lines = notes.split("\n")[:-1]
        for line in whole_lines:
            word, _, module = line.partition(" ")
            if not module.replace(".", "_").isidentifier() or module.partition(".")[0] in _NEVER_AHEAD:
                continue
            if word == PLAIN:
                self._plain[module] = None
            elif word == LOCAL:
                self._local.add(module)
            elif word == DISTURBED:
                self._disturbed.setdefault(start, set()).add(module)

    def needs_of(self, start: Start) -> Needs:
        own_names = set(_TOOL_STAND_INS if start.kind == "tool" else ())
        for folder in ("", _PYTHON_WORKFLOW_FOLDER, posixpath.dirname(start.place)):
            own_names.update(self._names_in.get(folder, ()))
        left_out = self._plain.keys() & self._disturbed.get(start, ())
        return Needs(tuple(self._plain), frozenset(left_out | self._local), frozenset(own_names))
