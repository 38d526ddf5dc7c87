"""What the gates are shown, and what they answer."""

import posixpath
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from awp_celery.definition.files.text import decode
from awp_celery.engine.delegation.deliverables import OUTPUT
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property

MARKDOWN = (".md", ".markdown")
PROSE = (*MARKDOWN, ".txt", ".rst", ".tex")
CODE = (".py", ".js", ".ts", ".java", ".c", ".h", ".cpp", ".go", ".rs", ".css", ".sql", ".json")
TEXT = (*PROSE, *CODE, ".sh", ".html", ".htm", ".xml", ".csv", ".tsv", ".yaml", ".yml", ".toml", ".bib")


@dataclass(frozen=True)
class Document:
    path: str
    content: bytes
    claimed_format: str | None = None
    earlier_size: int | None = None

    @property
    def suffix(self) -> str:
        return suffix_of(self.path)

    @cached_property
    def text(self) -> str:
        return decode(self.content)


@dataclass(frozen=True, slots=True)
class Finding:
    """A gate's answer. The empty one is a plain pass."""

    reason: str = ""  # why it rejects
    remedy: str = ""
    notes: Sequence[str] = ()
    details: Json = field(default_factory=dict)


PASS = Finding()
# A workflow's own check: (path, content, context) to a mapping with `ok`, `reason` and `severity`.
ExtraCheck = Callable[[str, bytes, Json], Mapping[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Case:
    task: str
    result: Json
    read: Callable[[str], bytes]
    # The files that this run has made. No other counts.
    sizes: Mapping[str, int] = field(default_factory=dict)
    # The paths of the files it was given.
    given: Collection[str] = ()
    # By declared name: the file that stands for it, if any.
    declared: Mapping[str, str | None] = field(default_factory=dict)
    earlier_sizes: Mapping[str, int] = field(default_factory=dict)
    formats: Mapping[str, str] = field(default_factory=dict)
    schemas: Mapping[str, Any] = field(default_factory=dict)
    programs: Sequence[str] = ()
    critique_mean: float | None = None
    critique_minimum: float = 0.0
    critique_rejections: int = 0
    strict_criteria: bool = False
    l0_checks: Collection[str] = ("default",)
    extra_checks: Mapping[str, ExtraCheck] = field(default_factory=dict)

    def document(self, path: str) -> Document:
        return Document(path, self.read(path), self.formats.get(path), self.earlier_sizes.get(path))

    def deliverables(self, suffixes: Collection[str] | None = None) -> Iterator[Document]:
        for path in dict.fromkeys(self.declared.values()):
            if path and (suffixes is None or suffix_of(path) in suffixes):
                yield self.document(path)

    def output_paths(self) -> list[str]:
        """The deliverables, and whatever else is under output/."""
        declared = set(self.declared.values())
        return sorted(path for path in self.sizes if path.startswith(OUTPUT) or path in declared)


def suffix_of(path: str) -> str:
    return posixpath.splitext(path)[1].lower()


def raised(error: BaseException | str) -> str:
    told = error if isinstance(error, str) else f"{type(error).__name__}: {str(error)[:300]}"
    return f"gate raised, skipped: {told}"
