"""The messages of each model call, kept beside its reply. A step resumes from them, and `trace` shows them.

Each message is stored once. A record's `sent` names an earlier call (`with`), says how many messages of that call's
conversation it begins with (`shared`), and holds the rest (`messages`). A call's conversation ends with its reply.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from awp_celery.json_object import Json
from awp_celery.llm.types import ChatMessage
from awp_celery.runlog.events import Event, Kind
from awp_celery.tools.secrets import could_be_masked


class Transcript:
    def __init__(self, records: Mapping[str, Json], redact: Callable[[Any], Any]) -> None:
        self._redact = redact
        self._conversations: dict[str | None, list[ChatMessage]] = {None: []}
        # A tree of the conversations' beginnings. Each message leads to the first call that had it there.
        self._beginnings: dict[str, tuple[str, Json]] = {}
        self._unindexed: list[str] = []
        for call_id, record in records.items():
            if "sent" in record and (messages := _rebuilt(record["sent"], self._conversations)):
                self.add(call_id, messages, record)

    def entry(self, messages: Sequence[ChatMessage], record: Json) -> Json:
        """The keys to add to the record of a call that sent these messages."""
        self._index()
        earlier, shared, branches = None, 0, self._beginnings
        while branches and shared < len(messages) and (found := branches.get(_text_of(messages[shared]))):
            (earlier, branches), shared = found, shared + 1
        entry = {"sent": {"with": earlier, "shared": shared, "messages": self._redact(messages[shared:])}}
        answer = {name: record[name] for name in ("reply", "error") if name in record}
        masked = self._redact(answer)
        return entry if masked == answer else {**entry, "masked": masked}

    def add(self, call_id: str, messages: Sequence[ChatMessage], record: Json) -> None:
        self._conversations[call_id] = [*messages, *_reply_in(record)]
        self._unindexed.append(call_id)

    def sent_by(
        self, call_id: str, record: Json, opening: Sequence[ChatMessage] = ()
    ) -> list[ChatMessage] | None:
        """The messages that a call sent, or None if a failover has lost some of them.

        No secret is stored, so any that the first messages held are taken from `opening`, which was built anew.
        """
        if "sent" not in record or call_id not in self._conversations:
            return None
        count = record["sent"]["shared"] + len(record["sent"]["messages"])
        messages = self._conversations[call_id][:count]
        for position, (stored, built) in enumerate(zip(messages, opening, strict=False)):
            if could_be_masked(built["content"], stored["content"]):
                messages[position] = built
        return messages

    def _index(self) -> None:
        """Put off until a second call is made, since most steps make one."""
        texts: dict[int, str] = {}
        for call_id in self._unindexed:
            branches = self._beginnings
            for message in self._conversations[call_id]:
                if id(message) not in texts:
                    texts[id(message)] = _text_of(message)
                _, branches = branches.setdefault(texts[id(message)], (call_id, {}))
        self._unindexed.clear()


def read_trace(events: Iterable[Event], record_of: Callable[[str], Json | None]) -> Iterator[Json]:
    conversations: dict[str | None, list[ChatMessage]] = {None: []}
    for event in events:
        call = event.data
        if event.kind != Kind.MODEL_CALLED or "trace" not in call or not (record := record_of(call["trace"])):
            continue
        if "trace" in record:  # Format 1 kept the messages and a masked answer under this one key.
            sent = answer = record["trace"]
        else:
            sent, answer = record["sent"], record.get("masked", record)
        messages = _rebuilt(sent, conversations) or sent["messages"]
        conversations[call["trace"]] = [*messages, *_reply_in(answer)]
        reply, error = answer.get("reply", {}), answer.get("error", {})
        yield {
            "step": call["step"],
            "model": call["model"],
            "messages": messages,
            "reply": reply.get("message"),
            "error": error.get("message"),
            "usage": (reply or error)["usage"],
            "latency_ms": call["ms"],
        }


def _rebuilt(sent: Json, conversations: Mapping[str | None, list[ChatMessage]]) -> list[ChatMessage] | None:
    if sent["with"] not in conversations:
        return None
    return [*conversations[sent["with"]][: sent["shared"]], *sent["messages"]]


def _reply_in(record: Json) -> list[ChatMessage]:
    return [record["reply"]["message"]] if "reply" in record else []


def _text_of(message: ChatMessage) -> str:
    return json.dumps(message, sort_keys=True)
