"""Finds the records that a worker of format 1 left for a step, so that the step repeats nothing after an upgrade.

Format 1 knew a model call by a digest of its request, which a reworded prompt no longer gives. It kept no order
either, but the run's log has one: a reply is placed by its tokens, and by the tool calls that followed it.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.types import Reply, Request
from awp_celery.runlog.event_data import ModelCalled, ToolCalled
from awp_celery.runlog.events import Event, Kind
from awp_celery.steps.journal import digest_of
from awp_celery.steps.model_calls.records import CallRecord, as_call_record
from awp_celery.store.journal import Effect
from awp_celery.store.step_store import StepStore

# The fields of a `Request` that format 1 had.
_REQUEST_FIELDS = (
    *("messages", "schema", "json", "tools", "tool_choice", "parallel_tool_calls"),
    *("temperature", "top_p", "reasoning_effort"),
)


class Format1Records:
    """What format 1 recorded for one step. For a step that no such worker has had, it reads nothing from Redis.

    `prefix` begins the call ids of the step's present generation.
    """

    def __init__(self, store: StepStore, format1_steps: Sequence[str], prefix: str) -> None:
        self._store = store
        self._lease = store.lease
        self._format1_steps = format1_steps
        self._prefix = prefix
        # How often each request has been looked for. Format 1 numbered equal requests.
        self._numbers: Counter[str] = Counter()

    def get(self, call_id: str) -> Json | None:
        return self._stored.get(call_id)

    def reply_to(self, models: Iterable[str], request: Request) -> CallRecord | None:
        """The record of a reply to this very request, from any of the models."""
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
            whole = [call_id for call_id in found if "lowered_to" not in self._replies[call_id]]
            if candidates := whole or found:
                return self._take(candidates[0])
        return None

    def next_reply(self) -> CallRecord | None:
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

    def _take(self, call_id: str) -> CallRecord:
        if call_id in self._order:
            self._order.remove(call_id)
        return self._replies[call_id]

    @cached_property
    def _stored(self) -> dict[str, Json | None]:
        """The records of the step's present generation, by call id. The intent to call a tool is there as None."""
        if self._lease.step not in self._format1_steps:
            return {}
        stored = self._store.records_of_step(self._lease.step)
        return {call_id: record for call_id, record in stored.items() if call_id.startswith(self._prefix)}

    @cached_property
    def _replies(self) -> dict[str, CallRecord]:
        """The records of format 1 that hold a reply. Those of later formats name their `question`."""
        replies = {}
        for call_id, record in self._stored.items():
            if record and "reply" in record and "question" not in record:
                replies[call_id] = as_call_record(record)
        return replies

    @cached_property
    def _order(self) -> list[str]:
        """The ids of the replies that have not been given out, the earliest first."""
        if not self._replies:
            return []
        events = _of_generation(self._events_of(self._lease.step), self._lease.generation)
        return replies_in_order(events, self._replies)

    @cached_property
    def _executions(self) -> list[str]:
        """The ids of the executions that format 1 began, in the only order in which they can have run.

        One that failed is left out once the run has been retried, so that it is made anew.
        """
        begun = []
        for call_id, record in self._stored.items():
            # Later formats also put the key `begun` in such a record.
            if call_id.endswith("|begun") and record and "begun" not in record:
                begun.append(call_id.removesuffix("|begun"))
        if not begun:
            return []
        scheduled = self._log[self._lease.scheduled_seq - 1]
        was_retried = scheduled.format > 1
        answered = []
        failed = []
        unfinished = []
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
        """The events that format 1 wrote about a step."""
        return [event for event in self._log if event.format == 1 and _is_about(event, step)]


class _Turn(NamedTuple):
    """A model call that the log shows as answered, with the digests of the tool calls that came before the next."""

    called: ModelCalled
    tool_digests: set[str]

    def fit(self, reply: Reply) -> tuple[bool, bool, int]:
        """How well a reply fits this place in the log. Of equals, the one with the shorter prompt came first."""
        if reply.usage:
            same_bill = reply.usage.total == self.called["tokens"]
            prompt_tokens = reply.usage.input_tokens
        else:
            same_bill = bool(self.called.get("estimated"))
            prompt_tokens = 0
        asked = {digest_of("tool", None, call.tool, call.arguments) for call in reply.tool_calls}
        same_tools = bool(asked & self.tool_digests) if self.tool_digests else not asked
        return same_bill, same_tools, -prompt_tokens


def replies_in_order(events: Sequence[Event], replies: Mapping[str, CallRecord]) -> list[str]:
    """The ids of the replies that a conversation can go on from. `events` are those of one generation of a step."""
    unplaced = {call_id: Reply.from_json(replies[call_id]["reply"]) for call_id in sorted(replies)}
    ordered: list[str] = []
    # The replies since the last one that called a tool.
    closing: list[str] = []
    for turn in _turns_in(events):
        if not unplaced:
            break
        call_id = max(unplaced, key=lambda each: turn.fit(unplaced[each]))
        reply = unplaced.pop(call_id)
        if "lowered_to" in replies[call_id]:
            continue
        ordered.append(call_id)
        if reply.tool_calls:
            closing.clear()
        else:
            closing.append(call_id)
    if any(map(_ran_out_of_tool_calls, events)):
        # An answer given for lack of tool calls is no answer once a `retry` has allowed more.
        return [call_id for call_id in ordered if call_id not in closing]
    return ordered


def _turns_in(events: Iterable[Event]) -> list[_Turn]:
    turns: list[_Turn] = []
    for event in events:
        if event.kind == Kind.MODEL_CALLED and "error" not in event.data:
            turns.append(_Turn(event.read(ModelCalled), set()))
        elif event.kind == Kind.TOOL_CALLED and turns:
            call_id = event.read(ToolCalled)["call"]
            turns[-1].tool_digests.add(_digest_in(call_id))
    return turns


def _ran_out_of_tool_calls(event: Event) -> bool:
    # Format 1 said so only in these words, which can no longer change.
    return event.kind == Kind.STEP_SETTLED and event.data.get("message") == "max_tool_calls reached"


def begun_calls(run_id: str, events: Sequence[Event], stored: Mapping[str, Json | None]) -> list[Effect]:
    """The tool calls that a step of format 1 made, followed by those of which only the intent was recorded."""
    calls = []
    for event in events:
        if event.kind != Kind.TOOL_CALLED:
            continue
        called = event.read(ToolCalled)
        record = stored.get(called["call"])
        if not record or "made" not in record:  # It was refused before the tool ran.
            continue
        digests = [_digest_in(called["call"])]
        with suppress(ValueError):  # The log has only the start of long arguments.
            digests.append(digest_of("tool", None, called["tool"], json.loads(called["arguments"])))
        calls.append(Effect(run_id, called["call"], called["tool"], called["arguments"], digests, record))
    intents = [call_id.removesuffix("?") for call_id in stored if call_id.endswith("?")]
    return calls + [Effect(run_id, call_id, "", "", [_digest_in(call_id)]) for call_id in intents]


def _is_about(event: Event, step: str) -> bool:
    scheduled_step = event.data.get("spec", {}).get("id")
    return step in (event.data.get("step"), scheduled_step)


def _of_generation(events: Iterable[Event], wanted: int) -> list[Event]:
    """Those of a step's events that came while it was in the wanted generation."""
    found = []
    generation = 0
    for event in events:
        if "spec" in event.data:
            generation = event.data["spec"].get("generation", 0)
        elif event.kind == Kind.STEP_RETRYING:
            generation += 1
        elif generation == wanted:
            found.append(event)
    return found


def _digest_in(call_id: str) -> str:
    """The digest in a call id, which has the form `step|generation|digest.number`."""
    digest_and_number = call_id.rpartition("|")[2]
    return digest_and_number.partition(".")[0]
