"""Turns an MCP server's answer into a tool's result, with nothing left out."""

import base64
import json
from typing import TYPE_CHECKING, Any, TypedDict

from awp_celery.llm.pictures import format_of
from awp_celery.tools.errors import ToolError
from awp_celery.tools.files import keep_attachment, keep_picture
from awp_celery.tools.types import ToolResult
from awp_celery.tools.workspace import Workspace

if TYPE_CHECKING:
    from mcp import types


class Resource(TypedDict, total=False):
    """Something that comes with an answer. A link has only its `uri` and what describes it."""

    uri: str
    name: str
    description: str
    mime_type: str
    text: str
    # Binary content is kept as this file of the run, or `error` says why it is not.
    path: str
    error: str


class Parts(TypedDict, total=False):
    """The data of an answer that has more than its text, or more than its structured content."""

    text: str
    structured: Any
    resources: list[Resource]


def result_of(answer: "types.CallToolResult", files: Workspace) -> Any:
    """The data of an answer, or a whole result if it has pictures. Raises ToolError if the tool failed."""
    texts = []
    resources = []
    pictures: list[str] = []
    for block in answer.content:
        if block.type == "text":
            texts.append(block.text)
            continue
        resource = _resource(block, files, pictures)
        # A picture that has no address is told in full by its path.
        if "uri" in resource or resource.get("path") not in pictures:
            resources.append(resource)
    structured = None if _copies_the_blocks(answer) else answer.structured_content
    parts = _without_repeats(texts, structured)
    if resources:
        parts["resources"] = resources
    if answer.is_error:
        reason = "\n".join(texts) or "The tool failed, and gave no reason."
        parts.pop("text", None)
        raise ToolError(500, reason, _data(parts))
    return ToolResult(_data(parts), pictures=pictures) if pictures else _data(parts)


def _data(parts: Parts) -> Any:
    if len(parts) > 1 or "resources" in parts:
        return parts
    return parts.get("text", parts.get("structured"))


def _copies_the_blocks(answer: "types.CallToolResult") -> bool:
    """Whether the structured content is only the answer's blocks once more, with the base64 of their pictures."""
    structured = answer.structured_content
    if not (answer.content and isinstance(structured, dict)):
        return False
    blocks = [block.model_dump(mode="json", by_alias=True, exclude_none=True) for block in answer.content]
    return list(structured.values()) == [blocks]


def _without_repeats(texts: list[str], structured: Any) -> Parts:
    """The text and the structured content, or just one of them if the other says the same."""
    text = "\n".join(texts)
    if structured is None:
        return Parts(text=text) if texts else Parts()
    if not text or _spells(text, structured):
        return Parts(structured=structured)
    # Servers put a value that is no object under a single key, and give each item of a list as a text.
    if isinstance(structured, dict) and len(structured) == 1:
        (value,) = structured.values()
        if _spells(text, value):
            return Parts(text=text)
        if isinstance(value, list) and len(value) == len(texts) and all(map(_spells, texts, value)):
            return Parts(structured=structured)
    return Parts(text=text, structured=structured)


def _spells(text: str, value: Any) -> bool:
    try:
        return bool(text == value or json.loads(text) == value)
    except (ValueError, RecursionError):
        return False


def _resource(block: Any, files: Workspace, pictures: list[str]) -> Resource:
    """Describe a block that is not text, and keep its binary content. A picture's path is added to `pictures`."""
    content = block.resource if block.type == "resource" else block
    resource = Resource()
    for field in ("uri", "name", "description", "mime_type", "text"):
        if (value := getattr(content, field, None)) is not None:
            resource[field] = str(value)
    encoded = getattr(content, "blob", getattr(content, "data", None))
    if encoded is None:
        return resource
    # The tool has done its work, so content that cannot be kept does not fail the call.
    try:
        data = base64.b64decode(encoded)
        if format_of(data):
            resource["path"] = keep_picture(files, data)
            pictures.append(resource["path"])
        else:
            resource["path"] = keep_attachment(files, data, resource.get("mime_type", ""))
    except ValueError:
        resource["error"] = "It was not kept, because the server did not send it as base64."
    except ToolError as error:
        resource["error"] = f"It was not kept. {error.message}"
    return resource
