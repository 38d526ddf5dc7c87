"""Bounds the input tokens of one part of a body, on any wire: its bytes, but a picture by its pixels."""

from typing import Any

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.bounds import bytes_of, part_bound
from awp_celery.llm.facts import ModelFacts

# The tags that a provider puts around a message or an item, beyond the JSON's own keys.
_PER_ITEM = 24
# Text that has none of these holds no picture and no document, and need not be searched.
_MEDIA_MARKS = ("image", "file", "document")
_PICTURES = ("image_url", "input_image", "image", "computer_screenshot")
_DOCUMENTS = ("file", "input_file", "document")


def item_bound(item: object, text: str, facts: ModelFacts) -> int:
    """The most tokens that a message or an item can be billed. `text` is its JSON."""
    if not any(mark in text for mark in _MEDIA_MARKS):
        return _PER_ITEM + bytes_of(text)
    media: list[Json] = []
    rest = _without_media(item, media)
    return _PER_ITEM + bytes_of(strict_json.dumps(rest)) + sum(part_bound(part, facts) for part in media)


def _without_media(value: Any, media: list[Json]) -> Any:
    """The value without its pictures and documents, which are added to `media` in the shapes of Chat Completions."""
    if isinstance(value, list):
        return [_without_media(item, media) for item in value]
    if not isinstance(value, dict):
        return value
    if part := _as_media(value):
        media.append(part)
        return None
    return {name: _without_media(item, media) for name, item in value.items()}


def _as_media(part: Json) -> Json | None:
    kind = part.get("type")
    source = part.get("source")
    if kind in _PICTURES and isinstance(source, dict):
        return {"type": "image_url", "image_url": f"data:;base64,{source.get('data', '')}"}
    if kind in _PICTURES and ("image_url" in part or "file_id" in part):
        return {"type": "image_url", "image_url": part.get("image_url")}
    if kind not in _DOCUMENTS:
        return None
    if isinstance(source, dict):  # A document that is plain text is bounded by its bytes.
        return None if source.get("type") in ("text", "content") else {"type": "file"}
    names_a_file = not part.keys().isdisjoint(("file", "file_id", "file_data", "file_url"))
    return {"type": "file"} if names_a_file else None
