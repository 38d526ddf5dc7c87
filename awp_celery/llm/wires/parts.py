"""Translates the parts of a message, which we keep in the shapes of Chat Completions, for the other two formats.

A part that a format cannot carry fails the call. Without it the model would answer about something it never saw.
"""

import base64
import re

from awp_celery.json_object import Json
from awp_celery.llm.types import ModelError
from awp_celery.llm.wires import common

_DATA_URL_HEAD = re.compile(r"data:([^;,]*)(?:;[^;,]*)*?;base64,", re.IGNORECASE)
_PDF = "application/pdf"
_MESSAGES_PICTURES = ("image/jpeg", "image/png", "image/gif", "image/webp")


def for_responses(part: Json) -> Json:
    kind = part.get("type")
    if kind == "text":
        return {"type": "input_text", "text": part["text"]}
    if kind == "image_url":
        picture = _picture_in(part)
        return {"type": "input_image", "image_url": picture["url"], "detail": picture.get("detail") or "auto"}
    if kind == "file":
        return {"type": "input_file", **part["file"]}
    raise _cannot_carry("Responses", f"a part of type {kind!r}")


def for_messages(part: Json) -> Json:
    kind = part.get("type")
    block: Json
    if kind == "text":
        block = {"type": "text", "text": part["text"]}
    elif kind == "image_url":
        block = {"type": "image", "source": _picture_source(_picture_in(part)["url"])}
    elif kind == "file":
        title = common.present(title=part["file"].get("filename"))
        block = {"type": "document", "source": _document_source(part["file"]), **title}
    else:
        raise _cannot_carry("Messages", f"a part of type {kind!r}")
    return block | common.present(cache_control=part.get("cache_control"))


def _picture_in(part: Json) -> Json:
    picture = part["image_url"]
    # Many servers take the bare URL too.
    return {"url": picture} if isinstance(picture, str) else dict(picture)


def _picture_source(url: str) -> Json:
    if url.lower().startswith(("https://", "http://")):
        return {"type": "url", "url": url}
    media_type, data = _split_data_url(url)
    if not media_type:
        raise _cannot_carry("Messages", "a picture whose URL is neither a web address nor base64 data")
    if media_type == "image/jpg":
        media_type = "image/jpeg"
    if media_type not in _MESSAGES_PICTURES:
        raise _cannot_carry("Messages", f"a picture of type {media_type}, only JPEG, PNG, GIF and WebP")
    return {"type": "base64", "media_type": media_type, "data": data}


def _document_source(file: Json) -> Json:
    if not file.get("file_data"):
        raise _cannot_carry("Messages", "a file that has no file_data")
    media_type, data = _split_data_url(file["file_data"])
    if media_type.startswith("text/"):
        text = base64.b64decode(data).decode(errors="replace")
        return {"type": "text", "media_type": "text/plain", "data": text}
    if media_type not in (_PDF, ""):  # Chat Completions takes bare base64 for a PDF.
        raise _cannot_carry("Messages", f"a file of type {media_type}, only PDF and text")
    return {"type": "base64", "media_type": _PDF, "data": data}


def _split_data_url(url: str) -> tuple[str, str]:
    """The media type and the base64 of a data URL. Any other text comes back whole, with an empty type."""
    head = _DATA_URL_HEAD.match(url)
    return (head[1].lower(), url[head.end() :]) if head else ("", url)


def _cannot_carry(format_name: str, what: str) -> ModelError:
    return ModelError(
        "bad_request",
        f"This model is asked in the {format_name} format, which cannot carry {what}. "
        "Convert the part or leave it out, or use a model that is asked through Chat Completions.",
    )
