"""Collecting problems, so that one pass can list all of them."""

from dataclasses import dataclass, field

from awp_celery.limits import Limits
from awp_celery.spec.document import KeyPath, YamlMap, locate
from awp_celery.spec.problems import Problem, Severity
from awp_celery.spec.yaml_reader import read_document


@dataclass
class Report:
    strict: bool  # whether breaches that a run survives count as errors
    depth: int = 0  # how many subworkflows deep
    _problems: list[Problem] = field(default_factory=list)

    def add(self, problem: Problem) -> None:
        self._problems.append(problem)

    def read(self, data: bytes, name: str, limits: Limits) -> "Source | None":
        root, problems = read_document(data, name, limits)
        self._problems.extend(problems)
        return None if root is None else Source(name, root, self)

    def problems(self) -> list[Problem]:
        """Each problem once: files in the order they were met, then by line."""
        files = {file: rank for rank, file in enumerate(dict.fromkeys(p.file for p in self._problems))}
        return sorted(dict.fromkeys(self._problems), key=lambda p: (files[p.file], p.line or 0))


@dataclass(frozen=True)
class Place:
    file: str
    line: int | None
    report: Report
    key: str = ""  # as the author spelt it

    def add(self, severity: Severity, rule: str, message: str, remedy: str) -> None:
        self.report.add(Problem(severity, self.file, self.line, rule, message, remedy))

    def error(self, rule: str, message: str, remedy: str) -> None:
        self.add("error", rule, message, remedy)

    def warn(self, rule: str, message: str, remedy: str) -> None:
        self.add("warning", rule, message, remedy)

    def breach(self, rule: str, message: str, remedy: str) -> None:
        """Against the protocol, yet no obstacle to a run: an error only for `validate`."""
        self.add("error" if self.report.strict else "warning", rule, message, remedy)


@dataclass(frozen=True)
class Source:
    """A YAML file being checked."""

    name: str
    root: YamlMap
    report: Report

    def at(self, *path: str | int) -> Place:
        line, key = locate(self.root, path)
        return Place(self.name, line, self.report, key)


def is_below(path: KeyPath, pattern: str) -> bool:
    """Whether a key is the one in a dotted pattern, or inside it. `*` matches any one step."""
    steps = pattern.split(".")
    return len(path) >= len(steps) and all(step in ("*", key) for step, key in zip(steps, path, strict=False))
