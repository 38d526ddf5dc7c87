"""Runs and their logs."""

import hashlib
import json
import secrets
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from awp_celery.errors import InvalidInput, NewerFormat, RunIdTaken, UnknownRun
from awp_celery.json_object import Json
from awp_celery.runlog.events import FORMAT, Decision, Draft, Ending, Event, Kind, RunSpec, as_dict, to_json
from awp_celery.runlog.fold import Facts
from awp_celery.store.clients import SOCKET_TIMEOUT_SECONDS
from awp_celery.store.connection import (
    Connection,
    Payloads,
    ScriptReply,
    TaskMessage,
    encode,
)
from awp_celery.store.indexes import indexing
from awp_celery.store.keys import key

_PAGE = 2000


def signal_wakeup(name: str) -> str:
    return f"signal:{name}"


class RolledBack(Exception):
    """The log no longer holds an event the caller has folded. It must fold again from the start."""


class HeldByOlder(Exception):
    """An older worker is running a step above this run. The run stays due, and is advanced later."""


@dataclass(frozen=True, slots=True)
class Tail:
    events: list[Event]
    now_ms: int


@dataclass(slots=True)
class Reading:
    """Asks a write to bring back the events after `after`, its own included. It may bring none."""

    run_id: str
    after: Event | None
    events: list[Event] = field(default_factory=list)

    @property
    def position(self) -> Json:
        return _position(self.after)

    def take(self, reply: ScriptReply) -> None:
        self.events = _decode(self.run_id, self.after, reply.entries)


@dataclass(frozen=True, slots=True)
class Appended:
    accepted: bool
    tail: Tail
    messages: list[TaskMessage]  # for the caller to publish


def newer_format(run_id: str) -> NewerFormat:
    return NewerFormat(
        f"Run {run_id} is stored in a newer format than this release reads ({FORMAT}), so it is left alone.",
        remedy="Upgrade awp-celery here.",
    )


class Log:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def create(
        self,
        run_id: str,
        spec: RunSpec,
        blobs: Mapping[str, bytes] | None = None,
        webhook: str | None = None,
        journal: Mapping[str, Json] | None = None,
    ) -> bool:
        """False if the run exists already. Raises RunIdTaken if the id is another tenant's or workflow's."""
        payloads = Payloads(blobs)
        args = {
            "run": run_id,
            "workflow": spec.workflow,
            "bundle": spec.bundle,
            "priority": spec.priority,
            "tenant": spec.tenant,
            "webhook": webhook,  # kept out of the log, since a URL may hold a secret
            "journal": {call: payloads.add(record) for call, record in (journal or {}).items()},
            "caps": _ledger_caps(spec.budget),
            "request": _request_id(),
        }
        reply = self._connection.script(
            "create_run", {**args, "payload": payloads.add(to_json(spec))}, payloads
        )
        if reply.value == "taken":
            # The message does not say whose run it is, since the caller may be another tenant.
            raise RunIdTaken(
                f"The id {run_id} belongs to a run of another tenant or workflow, so nothing was started.",
                remedy="Choose another id.",
            )
        if reply.value == "no_bundle":
            raise InvalidInput(
                f"Redis no longer holds the files of {spec.workflow}.", remedy="Deploy it again."
            )
        return bool(reply.value == "created")

    def read(self, run_id: str, after: Event | None = None) -> Tail:
        while True:
            try:
                return self._complete_tail(
                    run_id, after, self._run_script("read_log", run_id, _position(after))
                )
            except RolledBack:  # with no `after`, it happened between two pages
                if after:
                    raise

    def append(self, facts: Facts, decision: Decision) -> Appended:
        run_id, spec, after, drafts = facts.run_id, facts.spec, facts.last, decision.drafts
        payloads = Payloads()
        listed = [
            {"kind": draft.kind, "payload": payloads.add(draft.data), **_effects(run_id, spec, draft)}
            for draft in drafts
        ]
        args = {"run": run_id, **_position(after), "drafts": listed, "wake_at": decision.wake_at_ms}
        args |= {"waits_for": decision.waits_for, "used": _used(facts, listed) if spec.parent else None}
        reply = _checked(run_id, self._connection.script("append_decision", args, payloads, publish=False))
        return Appended(reply.value["accepted"], self._complete_tail(run_id, after, reply), reply.messages)

    def cancel(self, run_id: str, ending: Ending) -> list[str]:
        """The runs of its tree that are now stopping, children first. None are if it had ended."""
        stopping = self._run_script("cancel_run", run_id, {"payload": encode(to_json(ending))}).entries
        return [each.decode() for each in stopping]

    def signal(self, run_id: str, name: str, payload: Any, signal_id: str | None) -> str:
        """One of: delivered, repeated, ended. With no id, the same name and payload are the same signal."""
        payloads = Payloads()
        identity = json.dumps([name, {"id": signal_id} if signal_id else [payload]], sort_keys=True)
        args = {
            "run": run_id,
            "name": signal_wakeup(name),
            "id": hashlib.sha256(identity.encode()).hexdigest()[:24],
            "payload": encode(payload),
            "event": payloads.add({"name": name, "payload": payload}),
            "request": _request_id(),
        }
        return str(_checked(run_id, self._connection.script("signal_run", args, payloads)).value)

    def reopen(self, run_id: str, budget: Mapping[str, int]) -> str:
        args = {"caps": _ledger_caps(budget), "payload": encode({"budget": budget}), "request": _request_id()}
        return str(self._run_script("reopen_run", run_id, args).value)

    def delete(self, run_id: str) -> None:
        answer = self._run_script("delete_run", run_id, {}).value
        if answer == "open":
            raise InvalidInput(f"Run {run_id} has not ended.", remedy="Wait for it, or cancel it first.")
        if answer != "deleted":
            raise InvalidInput(
                f"Run {run_id} is part of {answer['root']}.", remedy="Delete that, which removes this."
            )

    def wait(self, run_id: str, after: Event, seconds: float) -> None:
        """Return when there is an event after `after`, or when a few seconds have passed."""
        block_ms = max(1, round(min(seconds, SOCKET_TIMEOUT_SECONDS / 2) * 1000))
        position: Any = {key("log", run_id): f"{after.seq}-0"}
        self._connection.do(lambda: self._connection.redis.xread(position, count=1, block=block_ms))

    def _run_script(self, name: str, run_id: str, args: Json) -> ScriptReply:
        return _checked(run_id, self._connection.script(name, {"run": run_id, **args}))

    def _complete_tail(self, run_id: str, after: Event | None, reply: ScriptReply) -> Tail:
        events = _decode(run_id, after, reply.entries)
        head = reply.value["head"]
        while events and events[-1].seq < head:
            reply = self._run_script("read_log", run_id, _position(events[-1]))
            events += _decode(run_id, events[-1], reply.entries)
        return Tail(events, reply.value["now"])


def _request_id() -> str:
    """Lets a script tell a repeat of one request, whose reply was lost, from another request."""
    return secrets.token_hex(8)


def _position(after: Event | None) -> Json:
    return {"seq": after.seq if after else 0, "stamp": str(after.stamp if after else 0), "count": _PAGE}


def _checked(run_id: str, reply: ScriptReply) -> ScriptReply:
    if reply.value == "unknown":
        raise UnknownRun(
            f"There is no run {run_id!r} here.",
            remedy="`awp-celery runs` lists them; check AWP_REDIS_URL too.",
        )
    if reply.value == "newer":
        raise newer_format(run_id)
    if reply.value == "rolled_back":
        raise RolledBack
    if reply.value == "held":
        raise HeldByOlder
    return reply


def _decode(run_id: str, after: Event | None, flat: list[bytes]) -> list[Event]:
    events = []
    for seq, start in enumerate(range(0, len(flat), 4), after.seq + 1 if after else 1):
        version, stamp, kind, data = flat[start : start + 4]
        if int(version) > FORMAT:
            raise newer_format(run_id)
        events.append(Event(seq, int(stamp), kind.decode(), json.loads(data), int(version)))
    return events


def _ledger_caps(budget: Mapping[str, int]) -> dict[str, int]:
    return {resource: cap for resource, cap in budget.items() if resource != "wall_ms"}


def _used(facts: Facts, drafts: list[Json]) -> Counter[str]:
    """What the run will have used once these drafts are in its log."""
    return sum((Counter(draft.get("charges", {})) for draft in drafts), facts.used)


def _effects(run_id: str, spec: RunSpec, draft: Draft) -> Json:
    """What the script needs to act on a draft, since it does not parse payloads."""
    if draft.kind == Kind.STEP_SCHEDULED:
        step = draft.data["spec"]
        queue = step.get("queue", spec.queue)
        home = None if queue == spec.queue else spec.queue
        message = TaskMessage(
            run_id, step["id"], queue, spec.workflow, step["kind"], step.get("seat"), home, spec.priority
        )
        return {
            "step": step["id"],
            "queue": message.queue,
            "message": encode(as_dict(message)),
            "generation": step.get("generation", 0),
            "charges": step.get("charges", {}),
        }
    if draft.kind == Kind.STEP_CONCLUDED:
        return {"charges": draft.data["spec"].get("charges", {})}
    if draft.kind == Kind.STEP_SETTLED:
        return {"step": draft.data["step"], "status": draft.data["status"]}
    if draft.kind == Kind.RUN_ENDED:
        return {name: draft.data[name] for name in ("status", "reason") if draft.data.get(name)}
    return indexing(draft)
