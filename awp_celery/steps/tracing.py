"""Keeps a model call's messages beside its reply in the journal, for `trace_enabled`.

A call stores only the messages that no earlier call of its step began with, and names that call for the rest.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

from awp_celery.engine.delegation.digests import sha_of
from awp_celery.engine.events import Event, Json, Kind


class Tracer:
    def __init__(self, redact: Callable[[Any], Any]) -> None:
        self._redact = redact
        # By the hash of some first messages: a recorded call that began with them.
        self._began: dict[str, str] = {}

    def entry(self, messages: Sequence[Json], record: Json) -> Json:
        known = [self._began[prefix] for prefix in _prefixes(messages) if prefix in self._began]
        told = self._redact({"messages": messages[len(known) :], **record})
        return {**told, "shared": len(known), "with": known[-1] if known else None}

    def recorded(self, call_id: str, messages: Sequence[Json]) -> None:
        for prefix in _prefixes(messages):
            self._began.setdefault(prefix, call_id)


def read_trace(events: Iterable[Event], record_of: Callable[[str], Json | None]) -> Iterator[Json]:
    conversations: dict[str | None, list[Json]] = {None: []}
    for event in events:
        call = event.data
        if event.kind != Kind.MODEL_CALLED or "trace" not in call or not (record := record_of(call["trace"])):
            continue
        entry = record["trace"]
        messages = conversations[entry["with"]][: entry["shared"]] + entry["messages"]
        conversations[call["trace"]] = messages
        reply, error = entry.get("reply", {}), entry.get("error", {})
        yield {
            "step": call["step"],
            "model": call["model"],
            "messages": messages,
            "reply": reply.get("message"),
            "error": error.get("message"),
            "usage": (reply or error)["usage"],
            "latency_ms": call["ms"],
        }


def _prefixes(messages: Sequence[Json]) -> list[str]:
    return [*accumulate(messages, lambda before, message: sha_of([before, message]), initial="")][1:]
