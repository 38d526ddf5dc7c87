"""Finds the records that a worker of format 1 left for a step, so that the step repeats nothing after an upgrade.

Format 1 knew a model call by a digest of its request, which a reworded prompt no longer gives. It kept no order
either, but the run's log has one: a reply is placed by its tokens, and by the tool calls that followed it.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.types import Reply, Request
from awp_celery.runlog.events import Event, Kind
from awp_celery.steps.journal import digest_of
from awp_celery.store.journal import Effect
from awp_celery.store.step_store import StepStore

# The fields of a `Request` that format 1 had.
_REQUEST_FIELDS = (
    *("messages", "schema", "json", "tools", "tool_choice", "parallel_tool_calls"),
    *("temperature", "top_p", "reasoning_effort"),
)


class Format1Records:
    """It holds nothing, and reads nothing, for a step that no such worker has had."""

    def __init__(self, store: StepStore, format1_steps: Sequence[str], prefix: str) -> None:
        self._store = store
        self._lease = store.lease
        self._format1_steps = format1_steps
        self._prefix = prefix
        self._numbers: Counter[str] = Counter()

    def get(self, call_id: str) -> Json | None:
        return self._stored.get(call_id)

    def reply_to(self, models: Iterable[str], request: Request) -> Json | None:
        """The record of this very request, from any of the models."""
        if not self._stored:
            return None
        fields = {name: getattr(request, name) for name in _REQUEST_FIELDS}
        fields["tools"] = [
            {"name": tool.name, "description": tool.description, "parameters": tool.parameters}
            for tool in request.tools
        ]
        for model in models:
            digest = digest_of("model", model, fields)
            self._numbers[digest] += 1
            tries = f"{self._prefix}{digest}.{self._numbers[digest]}."
            found = [call_id for call_id in self._replies if call_id.startswith(tries)]
            # A reply that the budget cut short may have been followed by a whole one.
            for call_id in sorted(found, key=lambda call_id: "lowered_to" in self._replies[call_id]):
                return self._take(call_id)
        return None

    def next_reply(self) -> Json | None:
        """The earliest reply that has not been given out, for a request whose wording is ours."""
        return self._take(self._order[0]) if self._order else None

    def next_execution(self) -> str | None:
        """The call id of the next execution that an executor had begun."""
        return self._executions.pop(0) if self._executions else None

    def effects(self) -> list[Effect]:
        """Every tool call that was begun, whether or not it is safe to repeat: format 1 did not note that."""
        if not self._format1_steps:
            return []
        effects = []
        for step in self._format1_steps:
            stored = self._store.records_of_step(step)
            effects += begun_calls(self._lease.run, self._events_of(step), stored)
        return effects

    def _take(self, call_id: str) -> Json:
        if call_id in self._order:
            self._order.remove(call_id)
        return self._replies[call_id]

    @cached_property
    def _stored(self) -> dict[str, Json | None]:
        if self._lease.step not in self._format1_steps:
            return {}
        stored = self._store.records_of_step(self._lease.step)
        return {call_id: record for call_id, record in stored.items() if call_id.startswith(self._prefix)}

    @cached_property
    def _replies(self) -> dict[str, Json]:
        return {
            call_id: record
            for call_id, record in self._stored.items()
            if record and "reply" in record and "question" not in record
        }

    @cached_property
    def _order(self) -> list[str]:
        if not self._replies:
            return []
        lease = self._lease
        return replies_in_order(_of_generation(self._events_of(lease.step), lease.generation), self._replies)

    @cached_property
    def _executions(self) -> list[str]:
        begun = [
            call_id.removesuffix("|begun")
            for call_id, record in self._stored.items()
            if call_id.endswith("|begun") and record and "begun" not in record
        ]
        if not begun:
            return []
        lease = self._lease
        was_retried = self._log[lease.scheduled_seq - 1].format > 1
        answered, failed, unfinished = [], [], []
        for call_id in begun:
            record = self._stored.get(call_id)
            if record is None:
                unfinished.append(call_id)
            elif "error" not in record:
                answered.append(call_id)
            elif not was_retried:
                failed.append(call_id)
        return [*answered, *failed, *unfinished]

    @cached_property
    def _log(self) -> list[Event]:
        return self._store.events_of(self._lease.run)

    def _events_of(self, step: str) -> list[Event]:
        return [
            event
            for event in self._log
            if event.format == 1 and step in (event.data.get("step"), event.data.get("spec", {}).get("id"))
        ]


def replies_in_order(events: Sequence[Event], replies: Mapping[str, Json]) -> list[str]:
    """The ids of the replies that a conversation can go on from. `events` are those of one generation of a step."""
    # For each answered call: its event, and the digests of the tool calls that came before the next.
    turns: list[tuple[Json, set[str]]] = []
    for event in events:
        if event.kind == Kind.MODEL_CALLED and "error" not in event.data:
            turns.append((event.data, set()))
        elif event.kind == Kind.TOOL_CALLED and turns:
            turns[-1][1].add(_digest_in(event.data["call"]))

    unplaced = {call_id: Reply.from_json(record["reply"]) for call_id, record in sorted(replies.items())}
    tools_ran_out = any(
        event.kind == Kind.STEP_SETTLED and event.data.get("message") == "max_tool_calls reached"
        for event in events
    )
    ordered: list[str] = []
    closing: list[str] = []
    for called, tool_digests in turns:
        if not unplaced:
            break
        call_id = max(unplaced, key=lambda each: _fit(unplaced[each], called, tool_digests))
        reply = unplaced.pop(call_id)
        if "lowered_to" not in replies[call_id]:
            ordered.append(call_id)
            closing = [] if reply.tool_calls else [*closing, call_id]
    # An answer given for lack of tool calls is no answer once a `retry` has allowed more.
    return [call_id for call_id in ordered if not (tools_ran_out and call_id in closing)]


def begun_calls(run_id: str, events: Sequence[Event], stored: Mapping[str, Json | None]) -> list[Effect]:
    calls = []
    for event in events:
        record = stored.get(event.data["call"]) if event.kind == Kind.TOOL_CALLED else None
        if not record or "made" not in record:  # It was refused before the tool ran.
            continue
        call_id, tool, arguments = (event.data[name] for name in ("call", "tool", "arguments"))
        digests = [_digest_in(call_id)]
        with suppress(ValueError):  # The log has only the start of long arguments.
            digests.append(digest_of("tool", None, tool, json.loads(arguments)))
        calls.append(Effect(run_id, call_id, tool, arguments, digests, record))
    intents = [call_id.removesuffix("?") for call_id in stored if call_id.endswith("?")]
    return calls + [Effect(run_id, call_id, "", "", [_digest_in(call_id)]) for call_id in intents]


def _fit(reply: Reply, called: Json, tool_digests: set[str]) -> tuple[bool, bool, int]:
    """How well a reply fits a place in the log. Of equals, the one with the shorter prompt came first."""
    same_bill = reply.usage.total == called["tokens"] if reply.usage else bool(called.get("estimated"))
    asked = {digest_of("tool", None, call.tool, call.arguments) for call in reply.tool_calls}
    same_tools = bool(asked & tool_digests) if tool_digests else not asked
    return same_bill, same_tools, -(reply.usage.input_tokens if reply.usage else 0)


def _of_generation(events: Iterable[Event], wanted: int) -> list[Event]:
    found, generation = [], 0
    for event in events:
        if "spec" in event.data:
            generation = event.data["spec"].get("generation", 0)
        elif event.kind == Kind.STEP_RETRYING:
            generation += 1
        elif generation == wanted:
            found.append(event)
    return found


def _digest_in(call_id: str) -> str:
    return call_id.rpartition("|")[2].partition(".")[0]
