"""A run's audit trail, derived from its log and those of its child runs. The same logs give the same trail."""

import hashlib
import heapq
import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from typing import Any

from awp_celery.engine.approval import APPROVAL_PREFIX, approves
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Event, Kind, RunSpec, without
from awp_celery.runlog.masking import Mask

_FIRST_HASH = "0" * 64
_EPOCH = datetime.fromtimestamp(0, UTC)
_STEP_ENDS = {"complete": "complete", "failed": "error", "skipped": "skipped", "cancelled": "cancelled"}
# Entries that only copy some of their event's fields.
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
_GUARDS = {"rate_limited": "agent.rate_limited", "circuit_open": "agent.circuit_breaker"}


def trail(logs: Mapping[str, Sequence[Event]], terms: Json) -> list[Json]:
    """`logs` is by run id. Further events only add entries, so an earlier head stays valid."""
    entries: list[Json] = []
    each_run = [_Reader(run_id, events, terms).entries() for run_id, events in sorted(logs.items())]
    for stamp, event_type, agent_id, details in heapq.merge(*each_run, key=lambda found: found[0]):
        if _is_wanted(event_type, terms["events"]):
            entry = {
                "seq": len(entries) + 1,
                "timestamp": (_EPOCH + timedelta(microseconds=stamp)).isoformat(timespec="microseconds"),
                "event_type": event_type,
                "agent_id": agent_id,
                "details": details,
                "prev_hash": head(entries),
            }
            entries.append({**entry, "hash": _hash(entry)})
    return entries


def head(entries: Sequence[Json]) -> str:
    return str(entries[-1]["hash"]) if entries else _FIRST_HASH


def broken_link(entries: Sequence[Any]) -> str | None:
    """What is wrong with a saved trail, taken alone."""
    previous = _FIRST_HASH
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, dict) or entry.get("hash") != _hash(entry):
            return f"Entry {number} does not match its hash, so it was changed."
        if entry.get("prev_hash") != previous:
            return f"Entry {number} does not follow the one before it, so one was removed, added or moved."
        previous = entry["hash"]
    return None


def _hash(entry: Json) -> str:
    return hashlib.sha256(json.dumps(without(entry, "hash"), sort_keys=True).encode()).hexdigest()


def _is_wanted(event_type: str, wanted: Sequence[str]) -> bool:
    return not wanted or any(
        fnmatchcase(event_type, name) or event_type.startswith(f"{name}.") for name in wanted
    )


def _picked(data: Json, *names: str) -> Json:
    return {name: data[name] for name in names if data.get(name) is not None}


class _Reader:
    """One run's entries, before they are chained."""

    def __init__(self, run_id: str, events: Sequence[Event], terms: Json) -> None:
        self._run_id = run_id
        self._events = events
        self._terms = terms
        self._specs: dict[str, Json] = {}
        self._answered: set[str] = set()

    def entries(self) -> Iterator[tuple[int, str, str | None, Json]]:
        mask = Mask(RunSpec(**self._events[0].data).private)
        for event in map(mask.event, self._events):
            if spec := event.data.get("spec"):
                self._specs[spec["id"]] = spec
            step = spec["id"] if spec else event.data.get("step")
            spec = self._specs.get(step or "", {})
            where = {"run_id": self._run_id, **({"step": step} if step else {})}
            for event_type, details in self._of_step(event, spec) if spec else self._of_run(event):
                yield event.stamp, event_type, spec.get("node") or spec.get("name"), where | details
            if event.kind in _COPIED:
                event_type, names = _COPIED[event.kind]
                details = _picked(event.data, *names)
                yield event.stamp, event_type, spec.get("node") or spec.get("name"), where | details

    def _of_run(self, event: Event) -> Iterator[tuple[str, Json]]:
        data = event.data
        if event.kind == Kind.RUN_CREATED:
            about = _picked(data, "workflow", "bundle", "parent")
            yield "workflow.start", about | self._if("inputs", data, "task", "state", "inputs")
        elif event.kind == Kind.RUN_ENDED:
            if data.get("reason") == "budget_exhausted":
                yield "workflow.budget_exceeded", _picked(data, "message")
            yield "workflow.complete", _picked(data, "status", "reason", "message")
        elif event.kind == Kind.SIGNAL_RECEIVED:
            name, event_type = data["name"], "signal.received"
            if name.startswith(APPROVAL_PREFIX) and name not in self._answered:
                self._answered.add(name)
                event_type = "approval.granted" if approves(data.get("payload")) else "approval.denied"
            yield event_type, {"signal": name} | self._if("inputs", data, "payload")

    def _of_step(self, event: Event, spec: Json) -> Iterator[tuple[str, Json]]:
        data, is_phase = event.data, spec["kind"] == kinds.PHASE.name
        if guard := _GUARDS.get(data.get("reason", "")):
            yield guard, _picked(data, "message")
        match event.kind:
            case Kind.STEP_SCHEDULED if not is_phase:
                yield "agent.dispatched", {"kind": spec["kind"]} | self._if("inputs", spec, "input")
            case Kind.STEP_STARTED:
                yield "phase.start" if is_phase else "agent.start", _picked(data, "worker")
            case Kind.STEP_SETTLED | Kind.STEP_SKIPPED | Kind.STEP_CONCLUDED:
                outcome = data.get("outcome", data)
                details = _picked(outcome, "status", "reason", "message") | self._if(
                    "outputs", outcome, "output"
                )
                yield "phase.complete" if is_phase else f"agent.{_STEP_ENDS[outcome['status']]}", details
                if (number := spec["id"].partition("#")[2]).isdecimal():
                    yield "agent.loop_iteration", {"iteration": int(number)}
            case Kind.STEP_WAITING if data["reason"] == "approval" and "details" in data:
                asked = json.loads(data["details"])
                yield (
                    "approval.requested",
                    _picked(asked, "signal", "tool") | self._if("inputs", asked, "arguments"),
                )
            case Kind.TOOL_CALLED:
                details = _picked(data, "tool", "status", "error") | self._if("inputs", data, "arguments")
                event_type = "tool.denied" if data["status"] == 403 else "tool.call"
                yield event_type, details | self._if("outputs", data, "files")
            case Kind.FILES_CHANGED if details := self._if("outputs", data, "files"):
                yield "files.changed", details

    def _if(self, included: str, data: Json, *names: str) -> Json:
        return _picked(data, *names) if self._terms[included] else {}
