"""A run's audit trail, derived from its log and those of its child runs. The same logs give the same trail.

No trail is stored. Each event gives some entries under AWP's names, or none. The entries of all the runs are merged
by time, and each holds the hash of the one before it. So the last hash, the head, vouches for the whole trail.
"""

import hashlib
import heapq
import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypedDict

from awp_celery.engine.approval import APPROVAL_PREFIX, approves
from awp_celery.runlog import kinds
from awp_celery.runlog.event_data import SignalReceived, StepPaused, StepScheduled, ToolCalled
from awp_celery.runlog.events import AuditTerms, Event, Kind, RunSpec, without
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.reasons import Reason

_FIRST_HASH = "0" * 64
_EPOCH = datetime.fromtimestamp(0, UTC)
_FORBIDDEN = 403
# The type of entry for each status that a step can end with.
_STEP_ENDS = {
    "complete": "agent.complete",
    "failed": "agent.error",
    "skipped": "agent.skipped",
    "cancelled": "agent.cancelled",
}
# The events whose entry only copies some of their fields, each with the entry's type and those fields.
_COPIED: dict[str, tuple[str, tuple[str, ...]]] = {
    Kind.RUN_REOPENED: ("workflow.reopened", ("budget",)),
    Kind.STEP_RETRYING: ("agent.error", ("reason", "message")),
    Kind.STEP_LOST: ("agent.error", ("reason", "message")),
    Kind.CHILD_STARTED: ("child.start", ("child", "share")),
    Kind.CHILD_ENDED: ("child.complete", ("child", "status")),
    Kind.MODEL_CALLED: ("model.call", ("model", "tokens", "error")),
    Kind.TOOL_STARTED: ("tool.start", ("tool",)),
    Kind.TOOL_REGISTERED: ("tool.registered", ("tool",)),
}
# The type of entry for each reason that tells of a throttle.
_THROTTLES: dict[str, str] = {
    Reason.RATE_LIMITED: "agent.rate_limited",
    Reason.CIRCUIT_OPEN: "agent.circuit_breaker",
}

# Fields that are copied from an event by name. Which they are depends on the entry's type.
Details = dict[str, object]


class _Content(TypedDict):
    """The part of an entry that its hash covers."""

    seq: int
    timestamp: str
    event_type: str
    # The node or the name of the step. This is None in an entry about a whole run.
    agent_id: str | None
    details: Details
    prev_hash: str


class Entry(_Content):
    hash: str


class _Found(NamedTuple):
    """An entry that has no place in the chain yet."""

    stamp: int
    event_type: str
    agent_id: str | None
    details: Details


def trail(logs: Mapping[str, Sequence[Event]], terms: AuditTerms) -> list[Entry]:
    """The trail of these logs, which are by run id. Further events only add entries, so an earlier head stays valid."""
    entries: list[Entry] = []
    each_run = [_Reader(run_id, events, terms).entries() for run_id, events in sorted(logs.items())]
    for found in heapq.merge(*each_run, key=lambda found: found.stamp):
        if not _is_wanted(found.event_type, terms["events"]):
            continue
        moment = _EPOCH + timedelta(microseconds=found.stamp)
        content: _Content = {
            "seq": len(entries) + 1,
            "timestamp": moment.isoformat(timespec="microseconds"),
            "event_type": found.event_type,
            "agent_id": found.agent_id,
            "details": found.details,
            "prev_hash": head(entries),
        }
        entries.append({**content, "hash": _hash(content)})
    return entries


def head(entries: Sequence[Entry]) -> str:
    return entries[-1]["hash"] if entries else _FIRST_HASH


def broken_link(entries: Sequence[Any]) -> str | None:
    """Say where a saved trail's chain of hashes is broken, or give None if it is whole. This needs no log."""
    previous = _FIRST_HASH
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, dict) or entry.get("hash") != _hash(entry):
            return f"Entry {number} does not match its hash, so it was changed."
        if entry.get("prev_hash") != previous:
            return f"Entry {number} does not follow the one before it, so one was removed, added or moved."
        previous = entry["hash"]
    return None


def _hash(entry: Mapping[str, object]) -> str:
    text = json.dumps(without(entry, "hash"), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _is_wanted(event_type: str, wanted: Sequence[str]) -> bool:
    """Whether `include_events` asks for this type, by a pattern or by its first part. An empty list asks for all."""
    if not wanted:
        return True
    return any(fnmatchcase(event_type, name) or event_type.startswith(f"{name}.") for name in wanted)


def _picked(data: Mapping[str, object], *names: str) -> Details:
    """Those of the named fields that have a value."""
    return {name: data[name] for name in names if data.get(name) is not None}


class _Reader:
    """Finds the entries in one run's log. Its `_of_` methods give each entry's type and details."""

    def __init__(self, run_id: str, events: Sequence[Event], terms: AuditTerms) -> None:
        self._run_id = run_id
        self._events = events
        self._terms = terms
        # The step specs that the log has shown so far, as they are stored, by step id.
        self._step_specs: dict[str, Mapping[str, Any]] = {}
        # The approvals that have had their answer. Only the first answer counts.
        self._answered: set[str] = set()

    def entries(self) -> Iterator[_Found]:
        mask = Mask(RunSpec(**self._events[0].data).private)
        for event in map(mask.event, self._events):
            step_id = self._note_step(event)
            where: Details = {"run_id": self._run_id}
            if step_id:
                where["step"] = step_id
            step_spec = self._step_specs.get(step_id or "")
            if step_spec:
                agent_id = step_spec.get("node") or step_spec.get("name")
                found = list(self._of_step(event, step_spec))
            else:
                agent_id = None
                found = list(self._of_run(event))
            if event.kind in _COPIED:
                event_type, names = _COPIED[event.kind]
                found.append((event_type, _picked(event.data, *names)))
            for event_type, details in found:
                yield _Found(event.stamp, event_type, agent_id, where | details)

    def _note_step(self, event: Event) -> str | None:
        """Give the id of the step that the event is about, and remember the step spec if the event brings one."""
        if "spec" not in event.data:
            return event.data.get("step")
        step_spec = event.read(StepScheduled)["spec"]
        step_id: str = step_spec["id"]
        self._step_specs[step_id] = step_spec
        return step_id

    def _of_run(self, event: Event) -> Iterator[tuple[str, Details]]:
        data = event.data
        if event.kind == Kind.RUN_CREATED:
            about = _picked(data, "workflow", "bundle", "parent")
            yield "workflow.start", about | self._inputs(data, "task", "state", "inputs")
        elif event.kind == Kind.RUN_ENDED:
            if data.get("reason") == Reason.BUDGET_EXHAUSTED:
                yield "workflow.budget_exceeded", _picked(data, "message")
            yield "workflow.complete", _picked(data, "status", "reason", "message")
        elif event.kind == Kind.SIGNAL_RECEIVED:
            yield self._of_signal(event.read(SignalReceived))

    def _of_signal(self, signal: SignalReceived) -> tuple[str, Details]:
        name = signal["name"]
        details = {"signal": name} | _picked(signal, "by") | self._inputs(signal, "payload")
        if not name.startswith(APPROVAL_PREFIX) or name in self._answered:
            return "signal.received", details
        self._answered.add(name)
        if approves(signal.get("payload")):
            return "approval.granted", details
        return "approval.denied", details

    def _of_step(self, event: Event, step_spec: Mapping[str, Any]) -> Iterator[tuple[str, Details]]:
        data = event.data
        is_phase = step_spec["kind"] == kinds.PHASE.name
        if throttle := _THROTTLES.get(data.get("reason", "")):
            yield throttle, _picked(data, "message")
        match event.kind:
            case Kind.STEP_SCHEDULED if not is_phase:
                yield "agent.dispatched", _picked(step_spec, "kind") | self._inputs(step_spec, "input")
            case Kind.STEP_STARTED:
                event_type = "phase.start" if is_phase else "agent.start"
                yield event_type, _picked(data, "worker")
            case Kind.STEP_SETTLED:
                yield from self._of_outcome(data, step_spec["id"], is_phase=is_phase)
            case Kind.STEP_SKIPPED | Kind.STEP_CONCLUDED:
                outcome = event.read(StepScheduled)["outcome"]
                yield from self._of_outcome(outcome, step_spec["id"], is_phase=is_phase)
            case Kind.STEP_WAITING:
                yield from self._of_wait(event.read(StepPaused))
            case Kind.TOOL_CALLED:
                yield self._of_tool_call(event.read(ToolCalled))
            case Kind.FILES_CHANGED:
                if files := self._outputs(data, "files"):
                    yield "files.changed", files

    def _of_outcome(
        self, outcome: Mapping[str, Any], step_id: str, *, is_phase: bool
    ) -> Iterator[tuple[str, Details]]:
        event_type = "phase.complete" if is_phase else _STEP_ENDS[outcome["status"]]
        yield event_type, _picked(outcome, "status", "reason", "message") | self._outputs(outcome, "output")
        # A pass of a node's loop has an id such as `draft#2`.
        _, _, pass_number = step_id.partition("#")
        if pass_number.isdecimal():
            yield "agent.loop_iteration", {"iteration": int(pass_number)}

    def _of_wait(self, wait: StepPaused) -> Iterator[tuple[str, Details]]:
        if wait["reason"] == Reason.APPROVAL and "details" in wait:
            asked = json.loads(wait["details"])
            yield "approval.requested", _picked(asked, "signal", "tool") | self._inputs(asked, "arguments")

    def _of_tool_call(self, call: ToolCalled) -> tuple[str, Details]:
        event_type = "tool.denied" if call["status"] == _FORBIDDEN else "tool.call"
        details = _picked(call, "tool", "status", "error")
        details |= self._inputs(call, "arguments")
        details |= self._outputs(call, "files")
        return event_type, details

    def _inputs(self, data: Mapping[str, object], *names: str) -> Details:
        """The named fields, if the workflow wants inputs in its trail."""
        return _picked(data, *names) if self._terms["inputs"] else {}

    def _outputs(self, data: Mapping[str, object], *names: str) -> Details:
        """The named fields, if the workflow wants outputs in its trail."""
        return _picked(data, *names) if self._terms["outputs"] else {}
