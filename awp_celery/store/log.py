"""Runs and their logs: creating, reading and appending, and what a client can do to a run."""

import hashlib
import json
import secrets
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypedDict

from awp_celery.errors import InvalidInput, NewerFormat, RunIdTaken, UnknownRun
from awp_celery.read_only import read_only
from awp_celery.runlog.events import FORMAT, Decision, Ending, Event, RunSpec, to_json
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.outlines import Apart, Fetch, with_unread
from awp_celery.store.archive.reading import Archived
from awp_celery.store.archive.restoring import restore
from awp_celery.store.clients import blocking_ms
from awp_celery.store.connection import (
    Arguments,
    Connection,
    Payloads,
    ScriptReply,
    TaskMessage,
    decode,
    encode,
)
from awp_celery.store.drafts import ScriptDraft, script_draft
from awp_celery.store.keys import key
from awp_celery.store.room import no_room_for_new_work

_PAGE_EVENTS = 500
_SIGNAL_ID_CHARS = 24
# See `tail` in lua/lib/tail.lua.
_ENTRIES_OF_AN_EVENT = 5

# The heads of signal_run.lua and reopen_run.lua say what each word means.
SignalAnswer = Literal["delivered", "repeated", "ended"]
ReopenAnswer = Literal["reopened", "open", "complete"]


class RolledBack(Exception):
    """The log no longer holds an event that the caller has folded. The caller must fold again from the start."""


class HeldByOlder(Exception):
    """An older worker is running a step above this run. The run stays due, and is advanced later."""


class Position(TypedDict):
    """Tells a script where to read a log from: the last event that the caller has, and the most events to give."""

    seq: int
    # This is text, because it has more digits than Lua's JSON keeps.
    stamp: str
    count: int


@read_only
class Tail:
    """The events from some point to the end of a log, and the time by Redis's clock at which they were read."""

    events: list[Event]
    now_ms: int


@dataclass(slots=True)
class Reading:
    """Asks a write to bring back the events after `after`, its own included. It may bring none."""

    run_id: str
    after: Event | None
    # They are decoded only on demand, since steps that end together all bring back much the same ones.
    _entries: list[bytes] = field(default_factory=list)

    @property
    def position(self) -> Position:
        return _position(self.after)

    def take(self, reply: ScriptReply) -> None:
        self._entries = reply.entries

    def events_after(self, last: Event | None) -> list[Event] | None:
        """The events that follow `last`. This gives None if none were brought back, or they do not join on to it."""
        known = _position(last)
        asked = self.position
        skipped_entries = (known["seq"] - asked["seq"]) * _ENTRIES_OF_AN_EVENT
        if not self._entries or not 0 <= skipped_entries <= len(self._entries):
            return None
        stamp_there = asked["stamp"]
        if skipped_entries:
            _, stamp, *_ = self._entries[skipped_entries - _ENTRIES_OF_AN_EVENT : skipped_entries]
            stamp_there = stamp.decode()
        if stamp_there != known["stamp"]:
            return None
        return _decode(self.run_id, last, ScriptReply(None, [], self._entries[skipped_entries:]))


@read_only
class Appended:
    """What became of a decision. Its `tail` has the events that the engine had not folded, accepted or not."""

    accepted: bool
    tail: Tail
    # These are for the caller to publish.
    messages: list[TaskMessage]


def signal_wakeup(name: str) -> str:
    """The name of the wakeup that a signal is delivered as."""
    return f"signal:{name}"


def newer_format(run_id: str) -> NewerFormat:
    return NewerFormat(
        f"Run {run_id} is stored in a newer format than this release reads ({FORMAT}), so it is left alone.",
        remedy="Upgrade awp-celery here.",
    )


def ledger_amounts(budget: Mapping[str, int]) -> dict[str, int]:
    """The part of a budget that the ledger keeps. That is all but time, which the engine watches."""
    return {resource: amount for resource, amount in budget.items() if resource != "wall_ms"}


class Log:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def create(
        self,
        run_id: str,
        spec: RunSpec,
        blobs: Mapping[str, bytes] | None = None,
        webhook: str | None = None,
        journal: Mapping[str, Mapping[str, object]] | None = None,
        *,
        wait_webhook: str | None = None,
    ) -> bool:
        """Start the log of a root run. A fork starts with the records in `journal`.

        Gives False if the run exists already. Raises RunIdTaken if the id is another tenant's or workflow's.
        """
        payloads = Payloads(blobs)
        records = {call: payloads.add(record) for call, record in (journal or {}).items()}
        args = {
            "run": run_id,
            "workflow": spec.workflow,
            "bundle": spec.bundle,
            "priority": spec.priority,
            "tenant": spec.tenant,
            "webhook": webhook,  # It is kept out of the log, since a URL may hold a secret.
            "wait_webhook": wait_webhook,
            "caps": ledger_amounts(spec.budget),
            "request": _request_id(),
            "payload": payloads.add_event(to_json(spec)),
        }
        answer = self._try_to_create(args, payloads, records)
        while answer in ("deleting", "journal_lost"):
            answer = self._try_to_create(args, payloads, records)
        if answer == "no_room":
            raise no_room_for_new_work(self._connection)
        if answer == "taken":
            # The message does not say whose run it is, since the caller may be another tenant.
            raise RunIdTaken(
                f"The id {run_id} belongs to a run of another tenant or workflow, so nothing was started.",
                remedy="Choose another id.",
            )
        if answer == "no_bundle":
            raise InvalidInput(
                f"Redis no longer holds the files of {spec.workflow}.", remedy="Deploy it again."
            )
        return answer == "created"

    def _try_to_create(self, args: Arguments, payloads: Payloads, records: Mapping[str, str]) -> str:
        """Send a fork's journal ahead in batches, run `create_run`, and give the word that it replies."""
        blobs = self._connection.blobs
        with ExitStack() as uploads:
            if payloads.is_large:
                args = {**args, "upload": uploads.enter_context(blobs.upload())}
            if records:
                upload_id = uploads.enter_context(blobs.upload())
                fields = {call: record.encode() for call, record in records.items()}
                if blobs.send_ahead({"run": args["run"], "upload": upload_id}, fields) == "no_room":
                    return "no_room"
                args = {**args, "journal": {"upload": upload_id, "records": len(records)}}
            answer: str = self._connection.script("create_run", args, payloads).value
            return answer

    def read(self, run_id: str, after: Event | None = None, *, outlines: bool = False) -> Tail:
        """All the events after `after`, or the whole log. Raises RolledBack if the log no longer holds `after`.

        With `outlines`, their large values are left unread: see `runlog/outlines.py`.
        """
        try:
            return self._read_in_redis(run_id, after, outlines)
        except UnknownRun:
            archived = self._connection.archive.find(run_id)
        if archived:
            return self._read_archived(archived, after, outlines)
        return self._read_in_redis(run_id, after, outlines)  # It may have been restored just now.

    def _read_archived(self, run: Archived, after: Event | None, outlines: bool) -> Tail:
        if after and not run.has_event(after.seq, after.stamp):
            raise RolledBack
        entries = run.log_entries(after.seq + 1 if after else 1, outlines)
        fetch = partial(self._connection.blobs.read, run.run_id)
        return Tail(_decode(run.run_id, after, ScriptReply(None, [], entries), fetch), run.now_ms)

    def _read_in_redis(self, run_id: str, after: Event | None, outlines: bool) -> Tail:
        while True:
            try:
                first_page = self._read_page(run_id, after, outlines)
                return self._complete_tail(run_id, after, first_page, outlines)
            except RolledBack:
                # With no `after`, it happened between two pages, and the read can simply begin again.
                if after:
                    raise

    def append(self, facts: Facts, decision: Decision) -> Appended:
        """Append what the engine decided from `facts`, and act on it. It is not accepted after a later decision."""
        run_id = facts.run_id
        after = facts.last
        payloads = Payloads()
        drafts = [script_draft(run_id, facts.spec, draft, payloads) for draft in decision.drafts]
        args = {
            "run": run_id,
            **_position(after),
            "drafts": drafts,
            "wake_at": decision.wake_at_ms,
            "waits_for": decision.waits_for,
            "has_more": decision.has_more or None,
            "used": _used(facts, drafts) if facts.spec.parent else None,
        }
        reply = self._connection.script("append_decision", args, payloads, publish=False)
        _raise_if_refused(run_id, reply)
        return Appended(reply.value["accepted"], self._complete_tail(run_id, after, reply), reply.messages)

    def cancel(self, run_id: str, ending: Ending) -> Iterator[str]:
        """Make a run and its descendants stop. Gives those that have not ended, children first, to be advanced.

        The stop is recorded before this returns. A large tree is listed in batches, each once the last is advanced.
        """
        args = {"payload": encode(to_json(ending))}

        def still_open(reply: ScriptReply) -> Iterator[str]:
            listed: set[bytes] = set()
            while True:
                yield from (each.decode() for each in reply.entries)
                # A batch with nothing new is of runs that the caller cannot end, which is left to the workers.
                if reply.value != "partly" or listed.issuperset(reply.entries):
                    return
                listed.update(reply.entries)
                reply = self._run_script("cancel_run", run_id, args)

        try:
            return still_open(self._run_script("cancel_run", run_id, args))
        except UnknownRun:
            if self._connection.archive.find(run_id):
                return iter(())
            raise

    def signal(
        self, run_id: str, name: str, payload: Any, signal_id: str | None, by: str | None = None
    ) -> SignalAnswer:
        """Deliver a signal to the run's tree, once. With no id, the same name and payload are the same signal."""
        payloads = Payloads()
        distinction = {"id": signal_id} if signal_id else [payload]
        identity = json.dumps([name, distinction], sort_keys=True)
        args = {
            "name": signal_wakeup(name),
            "id": hashlib.sha256(identity.encode()).hexdigest()[:_SIGNAL_ID_CHARS],
            "payload": encode(payload),
            "event": payloads.add_event({"name": name, "payload": payload, "by": by}),
            "request": _request_id(),
        }
        reply = self._connection.script("signal_run", {"run": run_id, **args}, payloads)
        if reply.value in ("ended", "unknown") and (archived := self._connection.archive.find(run_id)):
            return "repeated" if archived.has_received(args["id"]) else "ended"
        _raise_if_refused(run_id, reply)
        answer: SignalAnswer = reply.value
        return answer

    def reopen(self, run_id: str, budget: Mapping[str, int]) -> ReopenAnswer:
        """Open an ended run again, with the caps in `budget` raised. An archived run is first brought back."""
        while archived := self._connection.archive.find(run_id):
            if archived.hash("run")["status"] == "complete":
                return "complete"
            restore(self._connection, archived)
        args = {
            "caps": ledger_amounts(budget),
            "payload": encode({"budget": budget}),
            "request": _request_id(),
        }
        reply = self._connection.script("reopen_run", {"run": run_id, **args})
        if reply.value == "unknown" and self._connection.archive.find(run_id):  # It has moved just now.
            return self.reopen(run_id, budget)
        _raise_if_refused(run_id, reply)
        answer: ReopenAnswer = reply.value
        return answer

    def delete(self, run_id: str) -> None:
        """Remove a root run that has ended, with its whole tree."""
        try:
            answer = self._run_script("delete_run", run_id, {}).value
        except UnknownRun:
            archived = self._connection.archive.find(run_id)
            if archived is None:
                raise
            if archived.root == run_id:
                if not self._connection.archive.delete(archived):
                    self.delete(run_id)
                return
            answer = {"root": archived.root}
        while answer == "deleting":
            answer = self._connection.script("finish_deleting", {"run": run_id}).value
        if answer == "open":
            raise InvalidInput(f"Run {run_id} has not ended.", remedy="Wait for it, or cancel it first.")
        if answer != "deleted":
            raise InvalidInput(
                f"Run {run_id} is part of {answer['root']}.", remedy="Delete that, which removes this."
            )

    def wait(self, run_id: str, after: Event, seconds: float) -> None:
        """Return when there is an event after `after`, or after `seconds`, but in any case within a few seconds."""
        position: Any = {key("log", run_id): f"{after.seq}-0"}
        block_ms = blocking_ms(seconds)
        self._connection.do(lambda: self._connection.redis.xread(position, count=1, block=block_ms))

    def _run_script(
        self, name: str, run_id: str, args: Arguments, payloads: Payloads | None = None
    ) -> ScriptReply:
        reply = self._connection.script(name, {"run": run_id, **args}, payloads)
        _raise_if_refused(run_id, reply)
        return reply

    def _read_page(self, run_id: str, after: Event | None, outlines: bool) -> ScriptReply:
        return self._run_script("read_log", run_id, {**_position(after), "outlines": outlines})

    def _complete_tail(
        self, run_id: str, after: Event | None, reply: ScriptReply, outlines: bool = False
    ) -> Tail:
        """The events in a reply, and those of any further pages up to where the log then ended."""
        fetch = partial(self._connection.blobs.read, run_id)
        events = _decode(run_id, after, reply, fetch)
        head = reply.value["head"]
        while events and events[-1].seq < head:
            reply = self._read_page(run_id, events[-1], outlines)
            events += _decode(run_id, events[-1], reply, fetch)
        return Tail(events, reply.value["now"])


def _request_id() -> str:
    """A new id, by which a script can tell a repeat of one request, whose reply was lost, from another request."""
    return secrets.token_hex(8)


def _position(after: Event | None) -> Position:
    if after is None:
        return {"seq": 0, "stamp": "0", "count": _PAGE_EVENTS}
    return {"seq": after.seq, "stamp": str(after.stamp), "count": _PAGE_EVENTS}


def unknown_run(run_id: str) -> UnknownRun:
    return UnknownRun(
        f"There is no run {run_id!r} here.", remedy="`awp-celery runs` lists them; check AWP_REDIS_URL too."
    )


def _raise_if_refused(run_id: str, reply: ScriptReply) -> None:
    if reply.value == "unknown":
        raise unknown_run(run_id)
    if reply.value == "newer":
        raise newer_format(run_id)
    if reply.value == "rolled_back":
        raise RolledBack
    if reply.value == "held":
        raise HeldByOlder


def _decode(run_id: str, after: Event | None, reply: ScriptReply, fetch: Fetch | None = None) -> list[Event]:
    """The events in a reply's entries, which follow `after` without a gap. Outlines need `fetch`."""
    first_seq = after.seq + 1 if after else 1
    events = []
    for seq, (version, stamp, kind, text, digest) in enumerate(reply.rows(_ENTRIES_OF_AN_EVENT), first_seq):
        if int(version) > FORMAT:
            raise newer_format(run_id)
        data = decode(text)
        apart = None
        if fetch and digest:
            apart = Apart(digest.decode(), fetch)
            data = with_unread(data, apart)
        events.append(Event(seq, int(stamp), kind.decode(), data, int(version), len(text), apart))
    return events


def _used(facts: Facts, drafts: list[ScriptDraft]) -> Counter[str]:
    """What the run will have used once these drafts are in its log."""
    used = facts.used
    for draft in drafts:
        # Not `+=`, which would change the facts' own counter.
        used = used + Counter(draft.get("charges", {}))
    return used
