"""Tells a model at once when a file that its code wrote is empty, broken or a placeholder."""

import json
import posixpath
from collections.abc import Iterable

import yaml

from awp_celery.tools.workspace import Workspace

_LEAST_BYTES = dict.fromkeys((".png", ".jpg", ".jpeg", ".gif", ".bmp", ".webp"), 500) | {".pdf": 200}
_PARSED = (".csv", ".json", ".yaml", ".yml")
# Parsing happens in the worker, outside the sandbox's limits.
_MOST_PARSED_BYTES = 256 * 1024
_DEEPEST_YAML = 32
_MOST_FILES = 30


def warnings_about(files: Workspace, paths: Iterable[str]) -> list[str]:
    faults = ((path, _fault(files, path)) for path in sorted(paths)[:_MOST_FILES])
    return [f"WARNING: {path} {fault}" for path, fault in faults if fault]


def _fault(files: Workspace, path: str) -> str | None:
    suffix, size = posixpath.splitext(path)[1].lower(), files.size(path)
    if size < _LEAST_BYTES.get(suffix, 0):
        return f"has only {size} bytes, too few for real content."
    if suffix == ".png":
        return _png_fault(files.read(path))
    if suffix not in _PARSED or size > _MOST_PARSED_BYTES:
        return None
    content = files.read(path).strip()
    if content in (b"", b"{}", b"[]", b"null"):
        return "is empty."
    if suffix == ".csv":
        return None if len(content.splitlines()) > 1 else "has no data row."
    return _json_fault(content) if suffix == ".json" else _yaml_fault(content)


def _png_fault(content: bytes) -> str | None:
    if not content.startswith(b"\x89PNG\r\n\x1a\n"):
        return "is not a PNG image."
    width, height = int.from_bytes(content[16:20]), int.from_bytes(content[20:24])
    return f"has only {width}x{height} pixels." if min(width, height) < 10 else None


def _json_fault(content: bytes) -> str | None:
    try:
        json.loads(content)
    except (ValueError, RecursionError) as error:
        return f"is not valid JSON: {error}."
    return None


def _yaml_fault(content: bytes) -> str | None:
    try:
        depth = 0
        for event in yaml.parse(content, yaml.SafeLoader):  # events only, so no alias is expanded
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _DEEPEST_YAML:
                break
    except yaml.YAMLError as error:
        return f"is not valid YAML: {getattr(error, 'problem', None) or 'it is not text'}."
    return None
