"""The tools `file.read`, `file.write` and `file.list`, which work on the run's files."""

import hashlib
import mimetypes
import posixpath
from collections.abc import Callable
from fnmatch import fnmatchcase

from awp_celery.definition.files.text import decode, line_in_other_code_page, recoded
from awp_celery.json_object import Json
from awp_celery.llm.pictures import format_of
from awp_celery.runlog.values import encodable
from awp_celery.tools.content import as_utf8, fitting, is_binary
from awp_celery.tools.errors import ToolError
from awp_celery.tools.secrets import MASKED_NOTE
from awp_celery.tools.types import Call, Tool, ToolResult, parameters
from awp_celery.tools.workspace import INPUTS, Workspace

# These folders exist even with no file in them.
_EMPTY_FOLDERS = ("", "workspace", INPUTS, "output")
# With one of these as its `encoding`, a file's real encoding is detected.
_UNDECLARED = ("utf-8", "utf8", "")
_DIGEST_NAME_CHARS = 12


def _read(call: Call, args: Json) -> Json:
    files = call.scope.files
    path = _find(files, args["path"], files.exists)
    if path is None:
        if _is_folder(files, files.resolve(args["path"])):
            raise ToolError(400, f"{args['path']} is a folder. file.list shows what is in it.")
        raise ToolError(404, f"There is no file {args['path']}. file.list shows what there is.")
    data = files.read(path)
    if call.scope.has_vision and format_of(data):
        return ToolResult({"path": path, "size": len(data)}, pictures=[path])
    # Secrets are masked in the whole text, since a page could end inside one.
    as_stored = _text(path, data, args["encoding"])
    text = call.scope.secrets.redact(as_stored)
    offset = int(args.get("offset", 0))
    content = fitting(text[offset:], call.scope.settings.limits)
    end = offset + len(content)
    page: Json = {"content": content, "size": len(data)}
    if end < len(text):
        page["next_offset"] = end
    if args["encoding"].lower() in _UNDECLARED and (line := line_in_other_code_page(data)):
        page["warning"] = f"Line {line} seems garbled. Give the file's `encoding`, such as cp1251 or gbk."
    return page if text == as_stored else ToolResult(page, note=MASKED_NOTE)


def keep_picture(files: Workspace, data: bytes) -> str:
    """Put a picture that a tool gave among the run's files, and give its path."""
    return _keep_by_digest(files, "pictures", data, f".{format_of(data) or 'bin'}")


def keep_attachment(files: Workspace, data: bytes, mime_type: str) -> str:
    """Put other binary content that a tool gave among the run's files, and give its path."""
    kind = mime_type.partition(";")[0].strip()
    # Python knows some types, such as audio/wav, only by their older names.
    suffix = mimetypes.guess_extension(kind) or mimetypes.guess_extension(kind.replace("/", "/x-"))
    return _keep_by_digest(files, "attachments", data, suffix or ".bin")


def _keep_by_digest(files: Workspace, folder: str, data: bytes, suffix: str) -> str:
    name = hashlib.sha256(data).hexdigest()[:_DIGEST_NAME_CHARS]
    path = f"workspace/{folder}/{name}{suffix}"
    files.write(path, data)
    return path


def _text(path: str, data: bytes, encoding: str) -> str:
    if is_binary(data):
        told = f"{path} is binary ({len(data):,} bytes), not text. Open it from code instead."
        if format_of(data):
            told += " Only an agent with vision.enabled is shown a picture."
        raise ToolError(415, told)
    if encoding.lower() in _UNDECLARED:
        return decode(data)
    try:
        return data.decode(encoding)
    except (LookupError, ValueError):
        raise ToolError(400, f"{path} cannot be read as {encoding}. Leave out `encoding`.") from None


def _write(call: Call, args: Json) -> Json:
    files = call.scope.files
    path = files.resolve(args["path"])
    before = b""
    if args["mode"] == "append" and files.exists(path):
        before = files.read(path)
    # Text whose encoding is known becomes UTF-8, or the file would hold two encodings.
    if not is_binary(before) and not line_in_other_code_page(before):
        before = recoded(before)
    files.write(path, before + as_utf8(args["content"]))
    written = {"path": path, "size": files.size(path)}
    if encodable(args["content"]) != args["content"]:
        return ToolResult(written, note="Half of a surrogate pair, which is no character, was written as ?.")
    return written


def _list(call: Call, args: Json) -> Json:
    files = call.scope.files
    folder = _find(files, args["path"], lambda path: _is_folder(files, path))
    if folder is None:
        raise ToolError(404, f'There is no folder {args["path"]}. List "." to see what there is.')
    pattern: str = args["pattern"] or "*"
    deep = args["recursive"] or "/" in pattern
    prefix = f"{folder}/" if folder else ""
    below = [path.removeprefix(prefix) for path in files.paths() if path.startswith(prefix)]
    entries = set(below) if deep else {_top_entry(path) for path in below}
    found = sorted(entry for entry in entries if _matches(entry.rstrip("/"), pattern))
    return {"count": len(found), "files": found}


def _top_entry(path: str) -> str:
    """The first part of a path. A folder keeps its final slash, so that the model can find its way down."""
    name, slash, _ = path.partition("/")
    return name + slash


def _matches(path: str, pattern: str) -> bool:
    return fnmatchcase(path, pattern) or fnmatchcase(posixpath.basename(path), pattern.removeprefix("**/"))


def _find(files: Workspace, given: str, is_there: Callable[[str], bool]) -> str | None:
    """The path that an agent means: the one that it gave, or else the same in `workspace` or among the inputs."""
    path = files.resolve(given)
    name = posixpath.basename(path)
    places = (path, f"workspace/{path}", f"{INPUTS}/{path}", f"workspace/{name}", f"{INPUTS}/{name}")
    return next(filter(is_there, places), None)


def _is_folder(files: Workspace, path: str) -> bool:
    return path in _EMPTY_FOLDERS or any(each.startswith(f"{path}/") for each in files.paths())


TOOLS: tuple[Tool, ...] = (
    Tool(
        "file.read",
        "Read a text file. If the result has next_offset, pass it as offset to read on.",
        parameters(
            ["path"],
            path={"type": "string"},
            encoding={"type": "string", "default": "utf-8"},
            offset={"type": "integer", "minimum": 0},
        ),
        _read,
        repeatable=True,
        read_only=True,
    ),
    Tool(
        "file.write",
        "Write a text file, at a relative path. Deliverables go in output/.",
        parameters(
            ["path", "content"],
            path={"type": "string"},
            content={"type": "string"},
            mode={"type": "string", "enum": ["overwrite", "append"], "default": "overwrite"},
        ),
        _write,
        repeatable=True,
    ),
    Tool(
        "file.list",
        "List a folder. Input files are in workspace/inputs.",
        parameters(
            path={"type": "string", "default": "."},
            pattern={"type": "string", "default": "*"},
            recursive={"type": "boolean", "default": False},
        ),
        _list,
        repeatable=True,
        read_only=True,
    ),
)
