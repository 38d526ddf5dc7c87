"""Collects problems, so that one reading of a workflow can list all of them.

A check asks its `Source` for the `Place` of a key, and reports there: `source.at("awp").error(...)`.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath, YamlMap, locate
from awp_celery.definition.syntax.problems import MOST_PROBLEMS, InvalidWorkflow, Problem, Severity
from awp_celery.definition.syntax.yaml_reader import read_document
from awp_celery.limits import Limits, Tally

# The subject of the error for a workflow that passes `limits.bundle_bytes` by using its files many times.
EACH_USE = "The workflow, with each prompt and schema counted for every use,"


@dataclass
class Report:
    """The problems found so far in one workflow, and its running totals under the size limits."""

    strict: bool  # whether breaches that a run survives count as errors
    tally: Tally = field(default_factory=lambda: Tally(Limits()))
    folders: tuple[str, ...] = ()  # those that lead from the outermost workflow to this subworkflow
    _problems: list[Problem] = field(default_factory=list)
    _counts: Counter[Severity] = field(default_factory=Counter)

    def add(self, problem: Problem) -> None:
        """Note a problem. Past MOST_PROBLEMS, a warning is dropped, and an error raises InvalidWorkflow."""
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
    def is_outermost(self) -> bool:
        """Whether the report is on the workflow that was given, and not on one of its subworkflows."""
        return not self.folders

    @property
    def is_full(self) -> bool:
        """Whether further warnings are dropped, so that wording one would be wasted work."""
        return self._counts["warning"] > MOST_PROBLEMS

    def read(self, data: bytes, name: str, limits: Limits) -> "Source | None":
        """Parse a YAML file and note its problems. Gives None if the file is unreadable or empty."""
        root, problems = read_document(data, name, limits, self.tally)
        for problem in problems:
            self.add(problem)
        if root == {}:
            Place(name, None, self).error(rule_names.YAML, "The file is empty.", "Write it, or restore it.")
        return Source(name, root, self) if root else None

    def problems(self) -> list[Problem]:
        """Each problem once: files in the order they were met, then by line."""
        files = dict.fromkeys(problem.file for problem in self._problems)
        rank_of = {file: rank for rank, file in enumerate(files)}
        distinct = dict.fromkeys(self._problems)
        return sorted(distinct, key=lambda problem: (rank_of[problem.file], problem.line or 0))


@dataclass(frozen=True)
class Place:
    """A file, or a line in it, at which a problem can be reported."""

    file: str
    line: int | None
    report: Report
    key: str = ""  # the dotted key at this place, as the author spelt it

    def add(self, severity: Severity, rule: str, message: str, remedy: str) -> None:
        self.report.add(Problem(severity, self.file, self.line, rule, message, remedy))

    def error(self, rule: str, message: str, remedy: str) -> None:
        self.add("error", rule, message, remedy)

    def warn(self, rule: str, message: str, remedy: str) -> None:
        self.add("warning", rule, message, remedy)

    def breach(self, rule: str, message: str, remedy: str) -> None:
        """Report what is against the protocol but no obstacle to a run: an error for `validate`, else a warning."""
        severity: Severity = "error" if self.report.strict else "warning"
        self.add(severity, rule, message, remedy)


@dataclass(frozen=True)
class Source:
    """A YAML file being checked."""

    name: str
    root: YamlMap
    report: Report

    def at(self, *path: str | int) -> Place:
        """The place of the key at this path, or of the nearest thing around it if that key was not written."""
        line, key = locate(self.root, path)
        return Place(self.name, line, self.report, key)


def is_below(path: KeyPath, pattern: str) -> bool:
    """Whether a key is the one in a dotted pattern, or inside it. `*` matches any one step."""
    steps = pattern.split(".")
    if len(path) < len(steps):
        return False
    return all(step in ("*", key) for step, key in zip(steps, path, strict=False))
