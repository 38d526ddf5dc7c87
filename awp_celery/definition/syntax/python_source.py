"""Looking into a workflow's Python files without running them."""

import ast

from awp_celery.definition.syntax.report import Place, Report

# A syntax tree takes about a hundred times the memory of its source.
_MAX_CHARS = 1_000_000


def parse_python(text: str, path: str, rule: str, report: Report) -> ast.Module | None:
    """The file's syntax tree, or None if it has none or is too large to look into."""
    if len(text) > _MAX_CHARS:
        return None
    try:
        return ast.parse(text, filename=path)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        # Not an error for a run: the worker that imports the file may have a newer Python.
        Place(path, getattr(error, "lineno", None), report).breach(
            rule, f"This is not valid Python: {getattr(error, 'msg', error)}.", "Correct it."
        )
        return None
