"""The shapes in which a step's journal holds its model calls. They are stored, so later releases must read them."""

from collections.abc import Mapping
from typing import TypedDict, cast

from awp_celery.llm.relay.answers import StoredAnswer
from awp_celery.llm.types import ChatMessage, StoredError, StoredReply

# The messages that a call sent. They are the first `shared` messages of the conversation of the earlier call `with`,
# followed by `messages`. The class syntax cannot declare a field named `with`.
Sent = TypedDict("Sent", {"with": str | None, "shared": int, "messages": list[ChatMessage]})


class ConversationProgress(TypedDict):
    """How far the built-in agent's conversation had come when it asked for a turn."""

    # How many of the model's turns have called tools.
    rounds: int
    # The model has been told that it can call no more tools.
    tools_closed: bool
    # How often the model has been asked to correct its answer.
    corrections: int
    # For each of the latest tool calls, its digest followed by that of its result.
    last_calls: list[str]
    # How many calls in a row have been refused as repeated or as cut off.
    refusals: int


class Progress(TypedDict, total=False):
    """What the asker of a question needs in order to go on from its reply. Only a conversation needs anything."""

    conversation: ConversationProgress
    # The ids of the tool calls, and of the looks at steering, that came since the turn before.
    trail: list[str]


class Lesson(TypedDict, total=False):
    """What a try has shown, so that the next one can be fitted better. `fitting.py` makes and applies it."""

    # Of the model: its limits in tokens, and that it thinks before it answers.
    context: int
    output_limit: int
    thinks: bool
    # Of this question alone: the highest output cap to send, and the size to which its prompt has to be shortened.
    most_output: int
    most_size: int


class ReplyOrError(TypedDict, total=False):
    """How a try ended. Exactly one of the two is there."""

    reply: StoredReply
    error: StoredError


class CallRecord(ReplyOrError, total=False):
    """The record of one try at a question. `Attempt.tagged` may add `code_call` to it.

    Format 1's records of model calls are read as this too, for their `reply` and their `lowered_to`.
    """

    # Every try has these. `model` is the name that was asked for, which is empty for the worker's LLM_MODEL.
    question: str
    attempt: str
    model: str

    # A reply has this.
    progress: Progress
    # The reply ran into this output cap, which the budget had lowered or which left no room to think. It does not
    # answer the question.
    lowered_to: int
    # The step's warnings since the reply before, which a step that resumes would otherwise lose.
    warnings: list[str]

    # An error has this: whether the try was one that waits out an outage.
    patient: bool
    # An error for which nothing was sent has these, and the store writes no `Verdict` on it.
    gave_up: bool
    outage: bool

    # A try that was sent has these. `tokens` is what it was charged.
    tokens: int
    sent: Sent
    # The request did not fit the model, and is tried again in another shape. Its error is then no setback.
    lesson: Lesson
    # A library's call has these: what the provider answered, if anything whole, and what it was charged.
    relayed: StoredAnswer
    micro_usd: int
    # If the reply or the error holds a secret, this is a copy without it, for `trace` to show.
    masked: ReplyOrError


def as_call_record(stored: Mapping[str, object]) -> CallRecord:
    """Give its type to a journal record that the caller knows to be of a model call."""
    return cast(CallRecord, stored)
