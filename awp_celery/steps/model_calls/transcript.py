"""The messages of each model call, kept beside its reply. A step resumes from them, and `trace` shows them.

Each message is stored once. A record's `sent` names an earlier call (`with`), says how many messages of that call's
conversation it begins with (`shared`), and holds the rest (`messages`). A call's conversation ends with its reply.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

from awp_celery.json_object import Json
from awp_celery.llm.types import ChatMessage, StoredUsage
from awp_celery.runlog.event_data import ModelCalled, StepPrinted
from awp_celery.runlog.events import Event, Kind
from awp_celery.scratch_names import with_folder_of, without_scratch_folders
from awp_celery.steps.model_calls.records import ReplyOrError, Sent, as_call_record
from awp_celery.tools.secrets import unmasked

# Each call's conversation, by the call's id. None stands for no call, and has no messages.
_Conversations = dict[str | None, list[ChatMessage]]
# A tree of how conversations begin. A message's text leads to the first call that had it there, and to what followed.
_Beginnings = dict[str, tuple[str, "_Beginnings"]]


class TracedCall(TypedDict):
    """One model call as `trace` shows it."""

    step: str
    model: str
    messages: list[ChatMessage]
    # One of these two is None.
    reply: ChatMessage | None
    error: str | None
    usage: StoredUsage | None
    latency_ms: int


class Transcript:
    """The conversations of a step's recorded model calls. `redact` masks the secrets in what is to be stored."""

    def __init__(self, records: Mapping[str, Json], redact: Callable[[Any], Any]) -> None:
        self._redact = redact
        self._conversations: _Conversations = {None: []}
        self._beginnings: _Beginnings = {}
        # The calls that are not in `_beginnings` yet.
        self._unindexed: list[str] = []
        for call_id, stored in records.items():
            if "sent" not in stored:
                continue
            record = as_call_record(stored)
            if messages := _rebuilt(record["sent"], self._conversations):
                self.add(call_id, messages, record)

    def entry(self, messages: Sequence[ChatMessage]) -> Sent:
        """What to store of a call's messages: those that no earlier call began with, without secrets."""
        self._index()
        earlier_call = None
        shared = 0
        branches = self._beginnings
        while branches and shared < len(messages):
            found = branches.get(_text_of(messages[shared]))
            if not found:
                break
            earlier_call, branches = found
            shared += 1
        return {"with": earlier_call, "shared": shared, "messages": self._redact(messages[shared:])}

    def masked(self, record: ReplyOrError) -> ReplyOrError | None:
        """A copy of the record's reply or error without its secrets, or None if it holds none."""
        answer: ReplyOrError = {}
        if "reply" in record:
            answer["reply"] = record["reply"]
        if "error" in record:
            answer["error"] = record["error"]
        masked: ReplyOrError = self._redact(answer)
        return None if masked == answer else masked

    def add(self, call_id: str, messages: Sequence[ChatMessage], record: ReplyOrError) -> None:
        self._conversations[call_id] = [*messages, *_reply_in(record)]
        self._unindexed.append(call_id)

    def sent_by(
        self, call_id: str, record: Mapping[str, object], opening: Sequence[ChatMessage] = ()
    ) -> list[ChatMessage] | None:
        """The messages that a call sent, or None if a failover has lost some of them.

        No secret is stored, so any that the first messages held are taken from `opening`, which was built anew.
        """
        if "sent" not in record or call_id not in self._conversations:
            return None
        sent = as_call_record(record)["sent"]
        count = sent["shared"] + len(sent["messages"])
        messages = self._conversations[call_id][:count]
        for position, (stored, built) in enumerate(zip(messages, opening, strict=False)):
            if text := unmasked(stored["content"], with_folder_of(stored["content"], built["content"])):
                messages[position] = {**stored, "content": text}
        return messages

    def as_first_sent(self, messages: Sequence[ChatMessage]) -> tuple[ChatMessage, ...]:
        """The messages, with their start as an earlier call sent it if they differ from that in a scratch folder only.

        A workflow's own code runs in another folder after a wait, and signed thinking holds only after the same text.
        """
        names_a_folder = any(without_scratch_folders(each["content"]) != each["content"] for each in messages)
        if not names_a_folder or not any("reasoning" in each for each in messages):
            return tuple(messages)
        wanted = [without_scratch_folders(_text_of(message)) for message in messages]
        longest: list[ChatMessage] = []
        for conversation in self._conversations.values():
            if not len(longest) < len(conversation) <= len(messages):
                continue
            # The last message of a conversation is the reply, which code may pass on in a form of its own.
            sent = conversation[:-1]
            if all(
                without_scratch_folders(_text_of(each)) == text
                for each, text in zip(sent, wanted, strict=False)
            ):
                longest = sent
        return (*longest, *messages[len(longest) :])

    def _index(self) -> None:
        """Add the newer calls to the tree. This is put off until a second call is made, since most steps make one."""
        # Conversations share their message objects, so each is turned into text only once.
        texts: dict[int, str] = {}
        for call_id in self._unindexed:
            branches = self._beginnings
            for message in self._conversations[call_id]:
                if id(message) not in texts:
                    texts[id(message)] = _text_of(message)
                _, branches = branches.setdefault(texts[id(message)], (call_id, {}))
        self._unindexed.clear()


def read_trace(
    events: Iterable[Event], record_of: Callable[[str], Json | None]
) -> Iterator[TracedCall | StepPrinted]:
    """Give each model call in a run's log, and what its steps have printed in between. `record_of` reads a record
    of the run's journal.
    """
    conversations: _Conversations = {None: []}
    for event in events:
        if event.kind == Kind.STEP_PRINTED:
            yield event.read(StepPrinted)
        if event.kind != Kind.MODEL_CALLED or "trace" not in event.data:
            continue
        call = event.read(ModelCalled)
        stored = record_of(call["trace"])
        if not stored:
            continue
        sent, answer = _shown_parts(stored)
        messages = _rebuilt(sent, conversations) or sent["messages"]
        conversations[call["trace"]] = [*messages, *_reply_in(answer)]
        yield _traced(call, messages, answer)


def _shown_parts(stored: Json) -> tuple[Sent, ReplyOrError]:
    """The messages that a record's call sent and how the call ended, both without secrets."""
    if "trace" in stored:  # Format 1 kept both under this one key.
        return stored["trace"], stored["trace"]
    record = as_call_record(stored)
    return record["sent"], record.get("masked", record)


def _traced(call: ModelCalled, messages: list[ChatMessage], answer: ReplyOrError) -> TracedCall:
    reply = answer.get("reply")
    error = answer.get("error")
    usage = reply["usage"] if reply else answer["error"]["usage"]
    return {
        "step": call["step"],
        "model": call["model"],
        "messages": messages,
        "reply": reply["message"] if reply else None,
        "error": error["message"] if error else None,
        "usage": usage,
        "latency_ms": call["ms"],
    }


def _rebuilt(sent: Sent, conversations: _Conversations) -> list[ChatMessage] | None:
    """All the messages that a call sent, or None if the earlier call that it begins with is not known."""
    if sent["with"] not in conversations:
        return None
    beginning = conversations[sent["with"]][: sent["shared"]]
    return [*beginning, *sent["messages"]]


def _reply_in(record: ReplyOrError) -> list[ChatMessage]:
    return [record["reply"]["message"]] if "reply" in record else []


def _text_of(message: ChatMessage) -> str:
    return json.dumps(message, sort_keys=True)
