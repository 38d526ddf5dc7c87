"""Shared by the agents. A workflow's folder is on their import path."""

import ast
import tokenize
from collections.abc import Iterator
from pathlib import Path


def modules(root: str) -> Iterator[tuple[str, str, ast.Module]]:
    """The path, text and syntax tree of each file that parses."""
    for path in sorted(Path(root).rglob("*.py")):
        try:
            with tokenize.open(path) as file:
                text = file.read()
            yield str(path.relative_to(root)), text, ast.parse(text)
        except (SyntaxError, ValueError):
            continue
