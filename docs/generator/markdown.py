"""Pieces of Markdown that read the same on a Git host and on the site."""

import re
from collections.abc import Iterable, Sequence

# Stands where the source says nothing. A test fails on any page that has it.
UNWRITTEN = "*Nothing is written about this.*"


def written(meaning: str | None) -> str:
    return meaning or UNWRITTEN


def fenced(language: str, text: str) -> str:
    return f"```{language}\n{text}\n```"


def link(text: str, heading: str) -> str:
    return f"[{text}](#{anchor(heading)})"


def code(text: object) -> str:
    return f"`{text}`"


def anchor(heading: str) -> str:
    """What follows `#` in a link to this heading."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [_row(header), "|" + "---|" * len(header), *map(_row, rows)]
    return "\n".join(lines)


def _row(cells: Sequence[str]) -> str:
    on_one_line = (" ".join(cell.split()).replace("|", r"\|") for cell in cells)
    return f"| {' | '.join(on_one_line)} |"
