"""Checks that a file's content is what its name says.

Each function gives the fault, worded to follow the file's name, or None if there is none.
"""

import csv
import io
import json

import yaml

from awp_celery.gates.prose import cite_line

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_WIDTH = slice(16, 20)
_PNG_HEIGHT = slice(20, 24)
_LEAST_PIXELS = 10
# What lies deeper than this is not checked.
_DEEPEST_YAML = 32


def png_fault(content: bytes) -> str | None:
    if not content.startswith(_PNG_SIGNATURE):
        return "is not a PNG image."
    width = int.from_bytes(content[_PNG_WIDTH])
    height = int.from_bytes(content[_PNG_HEIGHT])
    if min(width, height) < _LEAST_PIXELS:
        return f"has only {width}x{height} pixels."
    return None


def json_fault(content: bytes | str) -> str | None:
    try:
        json.loads(content)
    except json.JSONDecodeError as error:
        return (
            f"is not valid JSON: {error.msg}, in column {error.colno}. {cite_line(error.doc, error.lineno)}"
        )
    except (ValueError, RecursionError) as error:
        return f"is not valid JSON: {error}."
    return None


def yaml_fault(content: bytes | str) -> str | None:
    depth = 0
    try:
        # This reads events only, so no alias is expanded.
        for event in yaml.parse(content, yaml.SafeLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > _DEEPEST_YAML:
                break
    except yaml.YAMLError as error:
        problem = getattr(error, "problem", None) or "it is not text"
        mark = getattr(error, "problem_mark", None)
        text = content if isinstance(content, str) else content.decode(errors="replace")
        place = f" {cite_line(text, mark.line + 1)}" if mark else ""
        return f"is not valid YAML: {problem}.{place}"
    return None


def csv_fault(text: str) -> str | None:
    """Finds a row that has more or fewer fields than the header."""
    header, _, _ = text.lstrip().partition("\n")
    delimiter = max(",;\t", key=header.count)
    rows = csv.reader(io.StringIO(text), delimiter=delimiter)
    widths = (len(row) for row in rows if row)
    header_width = next(widths, 0)
    for width in widths:
        if width != header_width:
            return f"has a row of {width} fields, but {header_width} in its header. {cite_line(text, rows.line_num)}"
    return None
