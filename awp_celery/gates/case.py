"""What the gates are shown, and what they answer."""

import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

from awp_celery.definition.files.text import decode
from awp_celery.engine.delegation.deliverables import OUTPUT
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.runlog.gates import GateDetails
from awp_celery.runlog.loop_inputs import GatesInput

# The suffixes of each sort of file.
MARKDOWN = (".md", ".markdown")
PROSE = (*MARKDOWN, ".txt", ".rst", ".tex")
_SCRIPTS = (".py", ".js", ".mjs", ".cjs", ".jsx", ".ts", ".tsx")
CODE = (*_SCRIPTS, ".java", ".c", ".h", ".cpp", ".go", ".rs", ".css", ".sql", ".json")
# Their brackets are not counted.
_OTHER_CODE = (".sh", ".rb", ".php", ".cs", ".kt", ".swift", ".scala", ".dart", ".lua", ".r", ".ps1")
_DATA = (".xml", ".csv", ".tsv", ".jsonl", ".yaml", ".yml", ".toml", ".bib")
TEXT = (*PROSE, *CODE, *_OTHER_CODE, *_DATA, ".html", ".htm")

ERROR_CHARS = 300
MOST_NOTES = 20


@dataclass(frozen=True)
class Document:
    """One of the run's files."""

    path: str
    content: bytes
    # The format that the plan says it has, whatever its name.
    claimed_format: str | None = None
    # Its size when an earlier answer offered it, if it has changed since.
    earlier_size: int | None = None
    # The task that it was written for.
    task: str = ""

    @property
    def suffix(self) -> str:
        return suffix_of(self.path)

    @cached_property
    def text(self) -> str:
        return decode(self.content)


class Note(NamedTuple):
    """Something that a gate remarks on, without rejecting the answer for it."""

    text: str
    # It tells of a check that was left out, which the run then warns of.
    skipped: bool = False
    # The manager may want to act on it, and is told of it once.
    for_manager: bool = False


class Fault(NamedTuple):
    """What one check has found in one file."""

    # It is worded to follow the file's path, as in "is empty."
    text: str
    # Without this it is not certain, and only leaves a note.
    rejects: bool = True
    # Without this, that note is only logged.
    for_manager: bool = True


@dataclass(frozen=True, slots=True)
class Finding:
    """A gate's answer. The empty one is a plain pass."""

    # Why it rejects the answer, and what the manager can do about that.
    reason: str = ""
    remedy: str = ""
    notes: Sequence[Note] = ()
    details: GateDetails = field(default_factory=lambda: GateDetails())


PASS = Finding()


class CheckContext(TypedDict):
    """What a workflow's own check is told besides the file."""

    task: str
    result: Json
    claimed_format: str | None
    previous_size: int | None


# A workflow's own check takes a path, the file's content and the context. It gives `ok`, `reason` and `severity`.
ExtraCheck = Callable[[str, bytes, CheckContext], Mapping[str, Any]]


class CaseFields(GatesInput):
    """The fields of a `Case` that JSON can carry, and so can be sent to a subprocess."""

    task: str
    given: Sequence[str]
    critique_minimum: float
    strict_criteria: bool
    l0_checks: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Case:
    """An answer, its files and the workflow's settings for the gates. `GatesInput` explains the fields it shares."""

    task: str
    result: Json
    # Gives the content of the file at a path.
    read: Callable[[str], bytes]
    # The files that this run has made. No other counts as its work.
    sizes: Mapping[str, int] = field(default_factory=dict)
    # The paths of the files that it was given.
    given: Collection[str] = ()
    declared: Mapping[str, str | None] = field(default_factory=dict)
    unwritten: Sequence[str] = ()
    earlier_sizes: Mapping[str, int] = field(default_factory=dict)
    formats: Mapping[str, str] = field(default_factory=dict)
    schemas: Mapping[str, Json] = field(default_factory=dict)
    programs: Sequence[str] = ()
    critique_mean: float | None = None
    critique_minimum: float = 0.0
    critique_rejections: int = 0
    # Whether the list items of the task are checked as success criteria.
    strict_criteria: bool = False
    # The names of the built-in checks that the gate `l0` applies. "default" stands for all of them.
    l0_checks: Collection[str] = ("default",)
    extra_checks: Mapping[str, ExtraCheck] = field(default_factory=dict)

    def document(self, path: str) -> Document:
        return Document(
            path, self.read(path), self.formats.get(path), self.earlier_sizes.get(path), self.task
        )

    def deliverables(self, suffixes: Collection[str] | None = None) -> Iterator[Document]:
        """The deliverables that exist, or only those that have one of these suffixes."""
        for path in dict.fromkeys(self.declared.values()):
            if path and (suffixes is None or suffix_of(path) in suffixes):
                yield self.document(path)

    def output_paths(self) -> list[str]:
        """The paths of the deliverables, and of whatever else is under output/."""
        declared = set(self.declared.values())
        return sorted(path for path in self.sizes if path.startswith(OUTPUT) or path in declared)


def suffix_of(path: str) -> str:
    return posixpath.splitext(path)[1].lower()


def faulty_file(path: str, fault: str, remedy: str = "Have a worker correct it.") -> Finding:
    """The rejection of one file. `fault` is worded to follow its path, as in "is not a PNG image"."""
    return Finding(f"{path} {fault}", remedy, details={"violating_path": path})


def judged(
    case: Case, faults: Iterable[tuple[str, Fault | None]], remedy: str = "Have a worker correct it."
) -> Finding:
    """Rejects for the first fault that is certain and in a deliverable. Any other is a note. `faults` has paths."""
    deliverables = set(case.declared.values())
    notes: list[Note] = []
    for path, fault in faults:
        if fault is None:
            continue
        if fault.rejects and path in deliverables:
            return Finding(f"{path} {fault.text}", remedy, notes[:MOST_NOTES], {"violating_path": path})
        notes.append(Note(f"{path} {fault.text}", for_manager=fault.for_manager))
    return Finding(notes=notes[:MOST_NOTES])


def skipped_because(cause: str) -> Note:
    """The note for a gate, or one of its checks, that could not be applied."""
    return Note(f"gate raised, skipped: {cause}", skipped=True)


def error_text(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error)[:ERROR_CHARS]}"
