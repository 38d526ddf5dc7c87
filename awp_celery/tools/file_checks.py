"""Tells a model at once when a file that its code wrote is empty, broken or a placeholder."""

import posixpath
from collections.abc import Iterable

from awp_celery.gates.case import suffix_of
from awp_celery.gates.formats import json_fault, png_fault, yaml_fault
from awp_celery.tools.workspace import Workspace

EMPTY = "is empty."
_NO_ROWS = "has no data row."
_LEAST_BYTES = dict.fromkeys((".png", ".jpg", ".jpeg", ".gif", ".bmp", ".webp"), 500) | {".pdf": 200}
_PARSED = (".csv", ".json", ".yaml", ".yml")
# Parsing happens in the worker, outside the sandbox's limits.
_MOST_PARSED_BYTES = 256 * 1024
_MOST_FILES = 30


def warnings_about(files: Workspace, paths: Iterable[str]) -> list[str]:
    return [f"WARNING: {path} {fault}" for path, fault in faults_in(files, paths).items()]


def faults_in(files: Workspace, paths: Iterable[str]) -> dict[str, str]:
    """What is wrong with each of these files that has a fault, as the rest of a sentence about its path."""
    faults = {}
    for path in sorted(paths)[:_MOST_FILES]:
        if fault := _fault(files, path):
            faults[path] = fault
    return faults


def is_empty_side_file(path: str, fault: str, asked: str) -> bool:
    """Whether the file only has nothing to list, as a log of errors may, and the text `asked` does not name it."""
    is_empty = fault in (EMPTY, _NO_ROWS) and suffix_of(path) not in _LEAST_BYTES
    return is_empty and posixpath.basename(path) not in asked


def _fault(files: Workspace, path: str) -> str | None:
    suffix = suffix_of(path)
    size = files.size(path)
    if size < _LEAST_BYTES.get(suffix, 0):
        return f"has only {size} bytes, too few for real content."
    if suffix == ".png":
        return png_fault(files.read(path))
    if suffix not in _PARSED or size > _MOST_PARSED_BYTES:
        return None
    content = files.read(path).strip()
    if content in (b"", b"{}", b"[]", b"null"):
        return EMPTY
    if suffix == ".csv":
        return None if len(content.splitlines()) > 1 else _NO_ROWS
    return json_fault(content) if suffix == ".json" else yaml_fault(content)
