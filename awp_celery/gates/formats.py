"""Whether bytes are what a file's name says. Each function gives the fault, worded to follow that name."""

import ast
import csv
import io
import json
import warnings

import yaml

_DEEPEST_YAML = 32


def png_fault(content: bytes) -> str | None:
    if not content.startswith(b"\x89PNG\r\n\x1a\n"):
        return "is not a PNG image."
    width, height = int.from_bytes(content[16:20]), int.from_bytes(content[20:24])
    return f"has only {width}x{height} pixels." if min(width, height) < 10 else None


def json_fault(content: bytes | str) -> str | None:
    try:
        json.loads(content)
    except (ValueError, RecursionError) as error:
        return f"is not valid JSON: {error}."
    return None


def yaml_fault(content: bytes | str) -> str | None:
    try:
        depth = 0
        for event in yaml.parse(content, yaml.SafeLoader):  # events only, so no alias is expanded
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST_YAML:
                break
    except yaml.YAMLError as error:
        return f"is not valid YAML: {getattr(error, 'problem', None) or 'it is not text'}."
    return None


def python_fault(source: str) -> str | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            ast.parse(source)
    except (SyntaxError, ValueError, RecursionError) as error:
        return f"is not valid Python: {error}."
    return None


def csv_fault(text: str) -> str | None:
    header = text.lstrip().partition("\n")[0]
    rows = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=header.count))
    widths = (len(row) for row in rows if row)
    first = next(widths, 0)
    other = next((width for width in widths if width != first), None)
    return (
        None if other is None else f"has {other} fields in line {rows.line_num}, but {first} in its header."
    )
