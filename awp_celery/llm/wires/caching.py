"""Marks what a provider is to cache, for a model that caches only when asked.

Writing to the cache costs more than plain input, so only what a later request will begin with is marked.
"""

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Request, SentAgain
from awp_celery.llm.wires import common

_MARK = {"cache_control": {"type": "ephemeral"}}


def top_level(route: Route, request: Request, refused: frozenset[str]) -> Json:
    """The field of the body that caches the whole prompt, if the next turn will repeat it."""
    sent_again = _to_cache(route, request, refused)
    return dict(_MARK) if sent_again and sent_again.conversation else {}


def marked_messages(route: Route, request: Request, refused: frozenset[str]) -> list[ChatMessage]:
    """The messages to send, with breakpoints after the system prompt and the opening that other conversations share."""
    messages = list(common.with_json_hint(request))
    sent_again = _to_cache(route, request, refused)
    if not sent_again or common.keeps_text_plain(route):
        return messages
    if sent_again.conversation and not sent_again.opening_chars:
        return messages
    prompts = 0
    while prompts < len(messages) and messages[prompts]["role"] == "system":
        prompts += 1
    if prompts:
        system = messages[prompts - 1]
        messages[prompts - 1] = _with_breakpoint(system, len(system["content"]))
    if sent_again.opening_chars and prompts < len(messages) and messages[prompts]["role"] == "user":
        messages[prompts] = _with_breakpoint(messages[prompts], sent_again.opening_chars)
    return messages


def _to_cache(route: Route, request: Request, refused: frozenset[str]) -> SentAgain | None:
    if "cache_control" in refused or not common.asks_for_cache(route, request):
        return None
    return request.sent_again


def _with_breakpoint(message: ChatMessage, position: int) -> ChatMessage:
    first, *others = common.parts_of(message)
    if first.get("type") != "text":
        return message
    opening, rest = first["text"][:position], first["text"][position:]
    # Providers refuse a part that is only white space.
    if not opening.strip():
        return message
    if not rest.strip():
        return {**message, "parts": [first | _MARK, *others]}
    halves: list[Json] = [{"type": "text", "text": opening} | _MARK, {"type": "text", "text": rest}]
    return {**message, "parts": [*halves, *others]}
