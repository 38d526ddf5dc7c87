"""A model call's messages as the console shows them. The journal holds no secret, and private fields are masked
here.
"""

import json
from collections.abc import Sequence
from typing import TypedDict, cast

from awp_celery.llm.types import ChatMessage, StoredToolCall, StoredUsage
from awp_celery.runlog.events import Event
from awp_celery.runlog.privacy import MASK
from awp_celery.steps.model_calls.transcript import TracedCall, read_trace
from awp_celery.store.journal import Journal
from awp_celery.web.logs import Read

_WITHHELD = f"{MASK} The run has private fields, which this text may quote, so only `trace` shows it."


class Message(TypedDict):
    role: str
    content: str
    tool_calls: list[StoredToolCall]
    # What it holds besides text, by path or by type.
    attachments: list[str]
    is_error: bool


class Ending(TypedDict):
    """How a model call ended."""

    reply: Message | None
    error: str | None
    usage: StoredUsage | None


def ending_of(journal: Journal, read: Read, call: Event) -> Ending | None:
    """How the call of this `model.called` event ended, or None if its messages are not kept, as an executor's are
    not.
    """
    traced = _last_traced(journal, read, [call])
    if traced is None:
        return None
    reply = traced["reply"]
    return {
        "reply": _shown(read, traced["step"], [reply])[0] if reply else None,
        "error": read.mask.call({"error": traced["error"]})["error"],
        "usage": traced["usage"],
    }


def sent_by(journal: Journal, read: Read, calls: Sequence[Event]) -> list[Message]:
    """All that the last of a step's calls sent. It may begin with the messages of any of those before it."""
    traced = _last_traced(journal, read, calls)
    return _shown(read, traced["step"], traced["messages"]) if traced else []


def _last_traced(journal: Journal, read: Read, calls: Sequence[Event]) -> TracedCall | None:
    last = None
    for traced in read_trace(calls, lambda call_id: journal.get(read.facts.run_id, call_id)):
        last = cast(TracedCall, traced)
    return last


def _shown(read: Read, step_id: str, sent: Sequence[ChatMessage]) -> list[Message]:
    messages = [_message(each) for each in sent]
    if not read.facts.private:
        return messages
    has_replied = False
    for message in messages:
        if message["role"] == "assistant":
            has_replied = True
            message["content"] = _masked_reply(read, step_id, message["content"])
        elif message["role"] == "user" and has_replied:  # It may say which value of a reply was refused.
            message["content"] = _WITHHELD
    masked: list[Message] = read.mask.call({"messages": messages})["messages"]
    return masked


def _masked_reply(read: Read, step_id: str, text: str) -> str:
    """A reply, masked as the step's result is. One that is no JSON object has no fields to go by."""
    if not text:
        return text
    try:
        result = json.loads(text)
    except (ValueError, RecursionError):
        return _WITHHELD
    if not isinstance(result, dict):
        return _WITHHELD
    masked = read.hide({"step": step_id, "output": result})["output"]
    return json.dumps(masked, ensure_ascii=False)


def _message(sent: ChatMessage) -> Message:
    pictures = [picture["path"] for picture in sent.get("pictures", ())]
    other_parts = [str(part.get("type")) for part in sent.get("parts", ()) if part.get("type") != "text"]
    return {
        "role": sent["role"],
        "content": sent["content"],
        "tool_calls": sent.get("tool_calls", []),
        "attachments": pictures + other_parts,
        "is_error": sent.get("is_error", False),
    }
