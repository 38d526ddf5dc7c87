"""Checks that a file's content is what its name says.

Each function gives the fault, worded to follow the file's name, or None if there is none.
"""

import csv
import io
import json
import re
import tomllib
import zipfile
from xml.parsers import expat

import yaml

from awp_celery.gates.prose import cite_line

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_WIDTH = slice(16, 20)
_PNG_HEIGHT = slice(20, 24)
_LEAST_PIXELS = 10
# What lies deeper than this is not checked.
_DEEPEST_YAML = 32
# Excel reads the delimiter from such a first line.
_DELIMITER_LINE = re.compile(r"\Asep=.(?=\n)")
_END_OF_TABLE = "end"
_DELIMITERS = ",;\t|"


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


def json_lines_fault(text: str) -> str | None:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and json_fault(line):
            return f"has a line that is not valid JSON. {cite_line(text, number)}"
    return None


def toml_fault(text: str) -> str | None:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Only the message has the line, and it has none for an error at the very end.
        place = re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else text.rstrip().count("\n") + 1
        return f"is not valid TOML: {error}. {cite_line(text, number)}"
    return None


def xml_fault(text: str) -> str | None:
    try:
        # With no handler for them, external entities are never fetched.
        expat.ParserCreate().Parse(text, True)
    except expat.ExpatError as error:
        return f"is not valid XML: {expat.ErrorString(error.code)}. {cite_line(text.rstrip(), error.lineno)}"
    return None


def zip_fault(content: bytes) -> str | None:
    is_whole = zipfile.is_zipfile(io.BytesIO(content))
    return None if is_whole else "is not the ZIP archive that such a file must be, or was cut short."


def table_fault(text: str, usual_delimiter: str) -> str | None:
    """Finds a row that has more or fewer fields than the header, whichever delimiter the header may use."""
    text = _DELIMITER_LINE.sub("", text)
    header, _, _ = text.lstrip().partition("\n")
    in_header = [delimiter for delimiter in _DELIMITERS if delimiter in header]
    delimiters = sorted(in_header, key=header.count, reverse=True) or [usual_delimiter]
    faults = [_row_fault(text, delimiter) for delimiter in delimiters]
    return faults[0] if all(faults) else None


def _row_fault(text: str, delimiter: str) -> str | None:
    # The row that is added at the end is swallowed by a quotation mark that was left open.
    lines = [*io.StringIO(text), "\n", _END_OF_TABLE]
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + len(_END_OF_TABLE) + 1))
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    header_width = 0
    first_line = 1
    for row in rows:
        if rows.line_num == len(lines):
            is_whole = row == [_END_OF_TABLE]
            return None if is_whole else f"has a quoted field that never ends. {cite_line(text, first_line)}"
        if "".join(row).strip():
            header_width = header_width or len(row)
            if len(row) != header_width:
                said = f"has a row of {len(row)} fields, but {header_width} in its header."
                return f"{said} {cite_line(text, first_line)}"
        first_line = rows.line_num + 1
    return None
