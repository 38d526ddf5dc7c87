"""What a real provider would refuse in a request.

A rule of one provider applies only on that provider's own wire. Chat Completions stands for any server.
"""

import re
from collections.abc import Iterator

from awp_celery.testing import _cache, _responses
from awp_celery.testing._prompt import Prompt, signed_tokens
from awp_celery.testing._script import Failure

_TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_COMBINERS = ("anyOf", "oneOf", "allOf")


def objection(prompt: Prompt, prompt_tokens: int, context_tokens: int | None) -> Failure | None:
    if prompt.wire == "messages" and prompt.body.get("thread"):
        return Failure(
            400, "No thread is held. Send the whole conversation.", code="thread_unsupported_request"
        )
    rules = (_tool_names, _cap, _stored_state, _unpaired_calls, _signatures, _claude_rules, _bare_arrays)
    for rule in rules:
        for message in rule(prompt):
            return Failure(400, message)
    cap = prompt.cap or 0
    # A request without a cap still needs room for one token.
    if context_tokens is not None and prompt_tokens + max(cap, 1) > context_tokens:
        return Failure(
            400,
            f"This model's maximum context length is {context_tokens} tokens. However, you requested "
            f"{prompt_tokens + cap} tokens ({prompt_tokens} in the messages, {cap} in the completion).",
        )
    return None


def _tool_names(prompt: Prompt) -> Iterator[str]:
    offered = [name for name, _ in prompt.tool_schemas]
    called_earlier = [piece.tool for piece in prompt.of_kind("call")]
    for name in offered + called_earlier:
        if not _TOOL_NAME.fullmatch(name):
            yield f"Tool name {name!r} does not match ^{_TOOL_NAME.pattern}$."


def _cap(prompt: Prompt) -> Iterator[str]:
    if prompt.cap is None:
        if prompt.wire == "messages":
            yield "max_tokens is required."
    elif not isinstance(prompt.cap, int) or prompt.cap < 1:
        name = "max_output_tokens" if prompt.wire == "responses" else "max_tokens"
        yield f"{name} must be an integer of at least 1."


def _stored_state(prompt: Prompt) -> Iterator[str]:
    if prompt.wire != "responses":
        return
    for key in ("previous_response_id", "conversation"):
        if prompt.body.get(key):
            yield f"{key} was not found, since nothing is stored. Send the whole conversation."
    for item in _responses.items_of(prompt.body):
        item_type = _responses.type_of(item)
        is_bare_reasoning = item_type == "reasoning" and not item.get("encrypted_content")
        if item_type == "item_reference" or (is_bare_reasoning and prompt.body.get("store") is False):
            yield f"Item {item.get('id')!r} was not found, since nothing is stored. Send the whole item."


def _unpaired_calls(prompt: Prompt) -> Iterator[str]:
    if prompt.wire == "chat":  # Many servers that speak it take such a conversation.
        return
    unanswered: list[str] = []
    calling_message = None
    for piece in prompt.pieces:
        # Only Responses lets other things come between a call and its result.
        has_moved_on = piece.role != "tool" and piece.message != calling_message
        if unanswered and has_moved_on and prompt.wire != "responses":
            break
        if piece.kind == "call":
            unanswered.append(piece.call_id)
            calling_message = piece.message
        elif piece.kind == "result" and piece.call_id in unanswered:
            unanswered.remove(piece.call_id)
        elif piece.kind == "result":
            yield f"The result for {piece.call_id!r} follows no tool call with that id."
    for call_id in unanswered:
        yield f"The tool call {call_id!r} is not followed by its result."


def _signatures(prompt: Prompt) -> Iterator[str]:
    field = "signature in thinking block" if prompt.wire == "messages" else "encrypted_content"
    for position, piece in enumerate(prompt.pieces):
        if piece.kind != "signed thought":
            continue
        if piece.signature != prompt.sign(piece.text, signed_tokens(piece.signature), position):
            yield f"Invalid {field}: it, the model or something before it has changed."


def _claude_rules(prompt: Prompt) -> Iterator[str]:
    if prompt.wire != "messages" or not prompt.model.startswith("claude-"):
        return
    for name, schema in prompt.tool_schemas:
        if any(combiner in schema for combiner in _COMBINERS):
            yield f"Tool {name!r}: input_schema does not support oneOf, allOf, or anyOf at the top level."
    marks = sum(map(bool, _cache.marks_of(prompt)))
    if marks > _cache.MOST_MARKS:
        yield f"At most {_cache.MOST_MARKS} blocks may have cache_control. Found {marks}."


def _bare_arrays(prompt: Prompt) -> Iterator[str]:
    if prompt.wire != "responses":
        return
    for name, schema in prompt.tool_schemas:
        if _has_bare_array(schema):
            yield f"Invalid schema for function {name!r}: array schema missing items."


def _has_bare_array(schema: object) -> bool:
    if not isinstance(schema, dict):
        return False
    declared = schema.get("type")
    types = declared if isinstance(declared, list) else [declared]
    if "array" in types and "items" not in schema:
        return True
    inner = [schema.get("items"), schema.get("additionalProperties")]
    for keyword in (*_COMBINERS, "prefixItems"):
        inner += schema.get(keyword, ())
    for keyword in ("properties", "$defs", "definitions"):
        inner += schema.get(keyword, {}).values()
    return any(map(_has_bare_array, inner))
