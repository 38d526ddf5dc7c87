"""Collecting problems, so that one pass can list all of them."""

from collections import Counter
from dataclasses import dataclass, field, replace

from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath, YamlMap, locate
from awp_celery.definition.syntax.problems import MOST_PROBLEMS, InvalidWorkflow, Problem, Severity
from awp_celery.definition.syntax.yaml_reader import read_document
from awp_celery.limits import Limits, Tally

EACH_USE = "The workflow, with each prompt and schema counted for every use,"


@dataclass
class Report:
    strict: bool  # whether breaches that a run survives count as errors
    tally: Tally = field(default_factory=lambda: Tally(Limits()))
    folders: tuple[str, ...] = ()  # that lead to the subworkflow being read
    _problems: list[Problem] = field(default_factory=list)
    _counts: Counter[Severity] = field(default_factory=Counter)

    def add(self, problem: Problem) -> None:
        """Past the most that are listed, a warning is dropped, and an error ends the reading."""
        self._counts[problem.severity] += 1
        if self._counts[problem.severity] <= MOST_PROBLEMS:
            self._problems.append(problem)
        elif problem.severity == "error":
            raise InvalidWorkflow(self.problems())
        elif self._counts["warning"] == MOST_PROBLEMS + 1:
            self._problems.append(
                replace(problem, message="No more warnings are listed.", remedy="Mend these first.")
            )

    @property
    def is_full(self) -> bool:
        return self._counts["warning"] > MOST_PROBLEMS

    def read(self, data: bytes, name: str, limits: Limits) -> "Source | None":
        root, problems = read_document(data, name, limits, self.tally)
        for problem in problems:
            self.add(problem)
        if root == {}:
            Place(name, None, self).error(rule_names.YAML, "The file is empty.", "Write it, or restore it.")
        return Source(name, root, self) if root else None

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
