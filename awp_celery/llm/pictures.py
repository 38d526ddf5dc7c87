"""Tells a picture's format and its size in pixels, and puts pictures into a request."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace

from awp_celery.json_object import Json
from awp_celery.llm.types import ChatMessage, Picture, Request

# The formats that every provider takes, by how their files begin.
_FORMATS = {b"\x89PNG\r\n\x1a\n": "png", b"\xff\xd8\xff": "jpeg", b"GIF87a": "gif", b"GIF89a": "gif"}


def format_of(data: bytes) -> str | None:
    """The format of a picture that models can be shown, or None for any other content."""
    if data.startswith(b"RIFF") and data[8:12] == b"WEBP":
        return "webp"
    for signature, name in _FORMATS.items():
        if data.startswith(signature):
            return name
    return None


def pixels_of(data: bytes) -> tuple[int, int] | None:
    """A picture's width and height, or None if they cannot be read."""
    if format_of(data) is None:
        return None
    import imagesize  # Few workers ever see a picture.

    try:
        width, height = imagesize.get(io.BytesIO(data))
    except Exception:  # A damaged header raises whatever it leads to.
        return None
    return (width, height) if width > 0 and height > 0 else None


def pixels_in_url(url: str) -> tuple[int, int] | None:
    """The width and height of the picture in a `data:` URL. For any other URL they are not known."""
    start, is_base64, encoded = url.partition(";base64,")
    if not (is_base64 and start.startswith("data:")):
        return None
    try:
        return pixels_of(base64.b64decode(encoded))
    except ValueError:
        return None


def with_picture_data(request: Request, load: Callable[[Picture], bytes]) -> Request:
    """The request as it is sent. Each picture that a message names becomes a part that holds the picture itself."""
    if not any("pictures" in message for message in request.messages):
        return request
    return replace(request, messages=tuple(_with_parts(message, load) for message in request.messages))


def _with_parts(message: ChatMessage, load: Callable[[Picture], bytes]) -> ChatMessage:
    if "pictures" not in message:
        return message
    parts: list[Json] = [{"type": "text", "text": message["content"]}]
    for picture in message["pictures"]:
        encoded = base64.b64encode(load(picture)).decode()
        url = f"data:image/{picture['format']};base64,{encoded}"
        parts.append({"type": "text", "text": caption_of(picture)})
        parts.append({"type": "image_url", "image_url": {"url": url}})
    return {**message, "parts": parts}


def caption_of(picture: Picture) -> str:
    return f"The picture {picture['path']}:"
