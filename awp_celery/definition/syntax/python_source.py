"""Looks into a workflow's Python files without running them."""

import ast

from awp_celery.definition.syntax.report import Place, Report

# A syntax tree takes about a hundred times the memory of its source.
_MAX_CHARS = 1_000_000


def parse_python(text: str, path: str, rule: str, report: Report) -> ast.Module | None:
    """The file's syntax tree, or None if the file is too large to look into or is reported as invalid."""
    if len(text) > _MAX_CHARS:
        return None
    try:
        return ast.parse(text, filename=path)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        place = Place(path, getattr(error, "lineno", None), report)
        cause = getattr(error, "msg", error)
        # This does not stop a run, because the worker that imports the file may have a newer Python.
        place.breach(rule, f"This is not valid Python: {cause}.", "Correct it.")
        return None
