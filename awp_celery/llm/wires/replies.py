"""Makes a `Reply` of what a wire format has read. The rules here hold on every wire."""

from dataclasses import replace
from typing import NamedTuple

from awp_celery.llm import json_reply, strict_json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ChatMessage, Ending, Reply, Request, StoredToolCall, ToolCall, Usage
from awp_celery.llm.wires import common

# A server may leave the tokens that mark the parts of a reply out of its count.
_UNCOUNTED_TOKENS = 8


class RawToolCall(NamedTuple):
    """A tool call as a provider sent it. Its id and its arguments may be missing, or of any type."""

    id: object
    name: str
    arguments: object


class Turn(NamedTuple):
    """What a model said, as its wire format tells it."""

    text: str
    calls: list[RawToolCall]
    # This is None if the provider says that the model finished.
    ending: Ending | None
    # The last call was the last thing that the model wrote.
    ends_in_a_call: bool


def reply(route: Route, request: Request, turn: Turn, reasoning: object, usage: Usage | None) -> Reply:
    """`reasoning` is what the wire format will need in order to send the turn back, or a false value."""
    message: ChatMessage = {"role": "assistant", "content": turn.text}
    if calls := neutral_tool_calls(request, turn.calls):
        message["tool_calls"] = calls
    if turn.ending and turn.ends_in_a_call:
        _mark_as_cut(calls[-1])
    # Only a conversation with tools needs its reasoning back. It may be sealed or summarised, so that its size
    # says little about what it will be billed; this turn's output is the most it can come to.
    if reasoning and (calls or request.tools):
        message["reasoning"] = {
            "wire": route.wire,
            "made_by": common.reasoner(route),
            "data": reasoning,
            "tokens": usage.output_tokens if usage else 0,
        }
    return Reply.from_message(message, _ending(turn), usage)


def _ending(turn: Turn) -> Ending:
    if turn.ending:
        return turn.ending
    if turn.calls:
        return "tool_calls"
    return "stop"


def with_true_ending(reply: Reply, cap: int) -> Reply:
    """The reply, ending in "length" if it was plainly cut off although its server reports an ordinary end."""
    if reply.ending not in ("stop", "tool_calls"):
        return reply
    if reply.tool_calls:
        is_unfinished = reply.tool_calls[-1].arguments is None
    else:
        is_unfinished = not reply.text.strip() or json_reply.is_still_thinking(reply.text)
    if reply.usage:
        may_have_met_cap = reply.usage.output_tokens >= cap - _UNCOUNTED_TOKENS
    else:
        may_have_met_cap = json_reply.is_still_thinking(reply.text)
    return replace(reply, ending="length") if is_unfinished and may_have_met_cap else reply


def _mark_as_cut(call: StoredToolCall) -> None:
    """Make sure that the arguments do not parse. Those of a cut call may arrive empty, or closed with parts missing."""
    if ToolCall.from_json(call).arguments is not None:
        call["arguments"] = call["arguments"].rstrip().removesuffix("}")


def neutral_tool_calls(request: Request, calls: list[RawToolCall]) -> list[StoredToolCall]:
    """Put a reply's tool calls in our own form. An id that is missing or used before is made from the position."""
    used_ids: set[str] = set()
    for message in request.messages:
        for earlier in message.get("tool_calls", ()):
            used_ids.add(earlier["id"])
    neutral: list[StoredToolCall] = []
    for index, (call_id, name, arguments) in enumerate(calls):
        if not isinstance(name, str):
            raise TypeError("a tool call has no name")
        if not isinstance(call_id, str) or not call_id or call_id in used_ids:
            call_id = f"call_{len(request.messages)}_{index}"
            while call_id in used_ids:
                call_id += "x"
        used_ids.add(call_id)
        neutral.append({"id": call_id, "name": name, "arguments": _arguments_text(arguments)})
    return neutral


def _arguments_text(arguments: object) -> str:
    if arguments is None or arguments == "":
        return "{}"
    return arguments if isinstance(arguments, str) else strict_json.dumps(arguments)
