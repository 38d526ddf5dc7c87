"""What the console is told about one step. Private fields are masked, as in `RunHandle.events`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

from awp_celery.engine.run import RunEngine
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.json_object import Json
from awp_celery.runlog.event_data import ModelCalled, ToolCalled
from awp_celery.runlog.events import Kind
from awp_celery.runlog.fold import Facts, Step
from awp_celery.runlog.outlines import values_of, whole
from awp_celery.store.journal import Journal
from awp_celery.web import conversations
from awp_celery.web.logs import Read
from awp_celery.web.pages import Page, page_of
from awp_celery.web.rows import StepSummary, summary_of
from awp_celery.web.story import Entry, EntryKind, story
from awp_celery.web.views import workflow_of

_ENTRIES_ON_A_PAGE = 40


class ShownEntry(TypedDict):
    """An `Entry`, with what the journal holds of it."""

    kind: EntryKind
    number: int
    seq: int
    at_ms: int
    event: str
    data: Json
    replayed: bool
    recorded_calls: int
    waited_ms: int | None
    # The data of the signal that ended a wait.
    answer: Json | None
    # A model call has this.
    ending: NotRequired[conversations.Ending | None]
    # A tool call has this: the tool's answer.
    output: NotRequired[Any]


class Totals(TypedDict):
    """What a step's model calls come to."""

    calls: int
    tokens: int
    # This is None unless every call that used tokens had a price.
    micro_usd: int | None
    ms: int


class _Content(StepSummary):
    input: Mapping[str, object]
    # These two are None until it has settled.
    output: Any
    raw: str | None


class StepDetail(_Content):
    may_fork: bool
    totals: Totals
    story: Page[ShownEntry]


def step_detail(journal: Journal, read: Read, step_id: str, page: int) -> StepDetail:
    facts = read.facts
    step = _step(facts, step_id)
    outcome = step.outcome
    given, output, raw = values_of([step.spec.input, outcome and outcome.output, outcome and outcome.raw])
    content: _Content = {**summary_of(step), "input": given, "output": output, "raw": raw}
    entries = story(read.masked, step_id)
    calls = [entry.event.read(ModelCalled) for entry in entries if entry.kind == "model"]
    return {
        **read.hide(content),
        "may_fork": facts.spec.parent is None,
        "totals": _totals(calls),
        "story": page_of(entries, page, _ENTRIES_ON_A_PAGE, lambda entry: _shown(journal, read, entry)),
    }


def prompt(journal: Journal, read: Read, seq: int) -> list[conversations.Message]:
    """The messages that were sent by the model call whose event has this number."""
    calls = [event for event in read.events[:seq] if event.kind == Kind.MODEL_CALLED]
    if not calls or calls[-1].seq != seq:
        raise InvalidInput(f"Event {seq} of run {read.facts.run_id} is no model call.")
    step_id = calls[-1].data["step"]
    return conversations.sent_by(journal, read, [call for call in calls if call.data["step"] == step_id])


def state_shown(link: Link, read: Read, step_id: str) -> Json:
    """The part of the run's state that a step was shown. It takes the workflow, which may be slow to load."""
    step = _step(read.facts, step_id)
    workflow = workflow_of(link, read.facts)
    if not (workflow and step.state_seq):  # A step that never had a task was shown nothing.
        return {}
    [given] = values_of([step.spec.input])
    step = replace(step, spec=replace(step.spec, input=given))
    state = RunEngine(read.facts, workflow, replays=False).state_shown_to(step)
    return read.hide({"state": state})["state"]


def _step(facts: Facts, step_id: str) -> Step:
    if step_id not in facts.steps:
        raise InvalidInput(f"The step {step_id} has not been scheduled yet.")
    return facts.steps[step_id]


def _totals(calls: Sequence[ModelCalled]) -> Totals:
    is_priced = all("micro_usd" in call for call in calls if call["tokens"])
    return {
        "calls": len(calls),
        "tokens": sum(call["tokens"] for call in calls),
        "micro_usd": sum(call.get("micro_usd", 0) for call in calls) if is_priced else None,
        "ms": sum(call.get("ms", 0) for call in calls),
    }


def _shown(journal: Journal, read: Read, entry: Entry) -> ShownEntry:
    [event] = whole([entry.event])
    shown: ShownEntry = {
        "kind": entry.kind,
        "number": entry.number,
        "seq": event.seq,
        "at_ms": event.at_ms,
        "event": event.kind,
        "data": event.data,
        "replayed": entry.replayed,
        "recorded_calls": entry.recorded_calls,
        "waited_ms": entry.waited_ms,
        "answer": whole([entry.answer])[0].data if entry.answer else None,
    }
    # A mask may have changed the id of a call's record, so that is taken from the event as it is stored.
    stored = read.events[event.seq - 1]
    if entry.kind == "model":
        shown["ending"] = conversations.ending_of(journal, read, stored)
    elif entry.kind == "tool":
        call = stored.read(ToolCalled)
        record = journal.get(read.facts.run_id, call["call"]) or {}
        output = record.get("envelope", {}).get("data")
        shown["output"] = read.hide({"output": output})["output"]
    return shown
