"""What validation finds: each problem has a place, a rule and a remedy."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal

from awp_celery.errors import InvalidInput

Severity = Literal["error", "warning"]

# Comparing a name with every node of a huge graph, for every error, would take quadratic time.
_MOST_CANDIDATES = 200
_COMPARED_CHARS = 100
# How alike two words must be, from 0 to 1, for one to be offered in place of the other.
_CLOSE_ENOUGH = 0.7
# How many errors, and how many warnings, are listed. Nobody reads more,
# and a file of nothing but mistakes must not fill memory.
MOST_PROBLEMS = 1_000


@dataclass(frozen=True)
class Problem:
    """One error or warning about a workflow's files."""

    severity: Severity
    file: str
    line: int | None
    rule: str
    message: str
    remedy: str

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        text = f"{place}: {self.severity}: {self.message} {self.remedy} [{self.rule}]"
        # Messages quote the workflow's files, which must not be able to drive a terminal.
        return "".join(map(_printable, text))


def _printable(char: str) -> str:
    if char.isprintable():
        return char
    return repr(char)[1:-1]  # Python's escape for it, without the quotes


class InvalidWorkflow(InvalidInput):
    """A workflow has errors. `problems` holds all of them, and its warnings."""

    subject = "The workflow"

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)
        self.cause = str(self)

    def __str__(self) -> str:
        errors = [f"  {problem}" for problem in self.problems if problem.severity == "error"]
        count = "1 error" if len(errors) == 1 else f"{len(errors)} errors"
        return "\n".join([f"{self.subject} has {count}:", *errors])


def suggest(word: str, known: Collection[str], otherwise: str) -> str:
    """A remedy that offers the known word closest to `word`, or `otherwise` if none is close."""
    if len(known) > _MOST_CANDIDATES:
        return otherwise
    close = get_close_matches(word[:_COMPARED_CHARS].lower(), known, n=1, cutoff=_CLOSE_ENOUGH)
    return f"Did you mean `{close[0]}`?" if close else otherwise
