"""The worker's side of `once`. Such a function runs in the subprocess, but is journalled as a tool's call is."""

import base64
import json
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.event_data import FileChanges
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import cut_middle, encodable, storable
from awp_celery.sandbox.jobs import OnceAdmission, OnceEnding
from awp_celery.steps.attempt import Attempt, CodeCall
from awp_celery.steps.failures import cut_short, failure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.throttles import tool_limiters
from awp_celery.steps.tool_calls.approval import await_approval
from awp_celery.steps.tool_calls.effects import TOLD_CHARS
from awp_celery.steps.tool_calls.records import Pickled, ToolRecord, event_of, read_record
from awp_celery.store.journal import Effect
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import ToolResult

# It is entered around the start of each call, with the function's name and what the call is known by.
Watching = Callable[[str, Json], AbstractContextManager[None]]

_NO_WAIT_HERE = (
    "needs a person's approval, which can be waited for only in an agent.py or a step, outside any other function "
    "that is marked `once`. For a custom tool, use security.approval."
)


@dataclass(frozen=True, slots=True)
class _Call:
    id: str
    name: str
    arguments: Json
    repeatable: bool
    # What its record is tagged with, and where the attempt stood when it began.
    code_call: CodeCall | None
    claimed_before: int
    files_before: FileChanges
    blocked_before: int
    started: float


class OnceCalls:
    """The marked calls of one subprocess. `scope` is what they belong to, and is the same in every replay."""

    def __init__(self, attempt: Attempt, scope: str, watching: Watching | None) -> None:
        """Only code that is `watching` for replays is run again after a wait, so no other can wait for an approval."""
        self._attempt = attempt
        self._scope = scope
        self._watching = watching
        self._open: dict[str, _Call] = {}
        # The ids of the records of contexts that a call under this lease has been known by.
        self._contexts_met: set[str] = set()

    @property
    def services(self) -> dict[str, Callable[..., Any]]:
        return {"once_begin": self._begin, "once_end": self._end}

    def close(self) -> None:
        for call_id in list(self._open):
            self._close(call_id)

    def _begin(
        self,
        function: str,
        digest: str,
        arguments: Json,
        repeatable: bool,
        approval: bool,
        within: Sequence[str],
        carried: str | None,
        tool_call: str | None,
    ) -> OnceAdmission:
        attempt = self._attempt
        attempt.check_may_continue()
        if approval and (within or not self._watching):
            message = f"{function} {_NO_WAIT_HERE}"
            attempt.warn_for_good(message)  # A library may tell only its model of the error.
            return OnceAdmission(refused=(message, 409))
        if approval and self._open:  # Parking now would leave their outcomes unknown.
            return OnceAdmission(later=True)
        digests = [digest_of("once", function, digest)]
        if carried:
            asked = digest_of("once", self._scope, function, digest, tool_call)
            digest = digest_of(digest, self._as_first_carried(asked, carried))
            digests.insert(0, digest_of("once", function, digest))
        call_id = attempt.call_id("once", self._scope, within[-1:], function, digest)
        with self._watching(function, {"digest": digest}) if self._watching else nullcontext():
            claimed = len(attempt.effects.claimed)
            shown = storable(arguments)
            attempt.files.take_in()
            files: FileChanges = dict(attempt.files.changes)
            call = _Call(
                call_id,
                function,
                shown,
                repeatable,
                attempt.code_call,
                claimed,
                files,
                attempt.blocked_calls,
                time.monotonic(),
            )
            try:
                return self._admit(call, digests, approval=approval)
            except ToolError as refusal:
                return OnceAdmission(refused=(refusal.message, refusal.status))

    def _as_first_carried(self, asked: str, carried: str) -> str:
        """What a library's context carried when a model first asked for this call.

        That tells apart agents which work side by side for different people. But it may hold a random id too, which
        must not make the call new in a replay.
        """
        attempt = self._attempt
        prefix = f"{attempt.journal.prefix}carried.{asked}."
        own_id = prefix + carried
        if own_id not in attempt.journal.records:
            # Some servers give many calls one id, so there may be several.
            earlier = [each for each in attempt.journal.records if each.startswith(prefix)]
            if unmet := [each for each in earlier if each not in self._contexts_met]:
                own_id = unmet[0]
            else:
                attempt.record(own_id, {})
        self._contexts_met.add(own_id)
        return own_id.removeprefix(prefix)

    def _admit(self, call: _Call, digests: list[str], *, approval: bool) -> OnceAdmission:
        """Answer the call from the journal or from an earlier try, or else let it run.

        The first of `digests` says all that the call is known by, and the last leaves out a library's context.
        """
        attempt = self._attempt
        if stored := attempt.recorded(call.id):
            return self._replayed(call, read_record(stored))
        attempt.clock.end_replay()
        earlier = attempt.effects.earlier(call.id, digests[:1])
        if not earlier and len(digests) > 1:  # An empty journal does not know what a context first carried.
            earlier = attempt.effects.earlier(call.id, digests, unless_under=attempt.journal.prefix)
        if earlier and (record := _standing_record(earlier, call)):
            self._record(call, record, reused=True)
            return self._replayed(call, record)
        if earlier and not call.repeatable:
            raise self._unknown(call)
        if approval and not earlier:
            await_approval(attempt, call.id, call.name, call.arguments)

        shown = encodable(
            cut_middle(json.dumps(attempt.redact(call.arguments), ensure_ascii=False), TOLD_CHARS)
        )
        effect = None if earlier else attempt.effects.of_call(call.id, call.name, shown, digests)
        admission = self._counted(call, effect)
        if isinstance(admission, dict):
            return self._replayed(call, read_record(admission))
        attempt.effects.claim([(attempt.lease.run, call.id)])
        if admission == "begun" and not call.repeatable:
            raise self._unknown(call)
        self._open[call.id] = call
        attempt.open_once_calls.append(call.id)
        if not call.repeatable:
            attempt.slot_keepers.add(call.id)
        first_call = (earlier.run, earlier.call) if earlier else (attempt.lease.run, call.id)
        return OnceAdmission(id=call.id, key=digest_of(*first_call))

    def _counted(self, call: _Call, effect: Effect | None) -> Json | str:
        """Count the call against the run's tool calls, and note the intent to make it."""
        attempt = self._attempt
        limiters = tool_limiters(attempt, None, call.name)
        owned_effect = (attempt.effects.owner, effect) if effect else None
        with attempt.at_the_door():
            while True:
                admission = attempt.store.begin_tool(
                    call.id, call.name, limiters, stays=True, owned_effect=owned_effect
                )
                if admission == "exhausted":
                    attempt.unanswered = cut_short(Reason.BUDGET_EXHAUSTED, "max_tool_calls reached")
                    attempt.blocked_calls += 1
                    raise attempt.unanswered
                if admission != "staying":
                    return admission
                attempt.stay()

    def _unknown(self, call: _Call) -> Exception:
        message = (
            f"{call.name} was started, but its step was lost before it had ended. It may have taken effect, so it was "
            "not called again. Check, and fork from this step. If it may repeat, use `once(repeatable=True)`."
        )
        # A library may tell only its model of the error.
        self._attempt.warn_for_good(message)
        return failure(Reason.OUTCOME_UNKNOWN, message, resumes=True)

    def _replayed(self, call: _Call, record: ToolRecord) -> OnceAdmission:
        attempt = self._attempt
        attempt.effects.claim([(attempt.lease.run, call.id), *record.get("effects", ())])
        attempt.replay_files(record.get("files", {}))
        return OnceAdmission(recorded=self._with_secrets(record.get("pickled")))

    def _end(self, call_id: str, ending: OnceEnding | None) -> None:
        """Record how a call ended. With no `ending` its outcome stays unknown."""
        attempt = self._attempt
        call = self._open[call_id]
        self._close(call_id)
        # A repeatable call that met a cap is to be made again once that is raised, whatever it made of the refusal.
        was_blocked = attempt.blocked_calls > call.blocked_before
        if ending is None or (call.repeatable and was_blocked):
            return
        error = ending["error"]
        if error and was_blocked:
            attempt.warn_for_good(
                f"{call.name} failed when a cap or a provider's account refused a call. It is marked `once`, so a "
                "`retry` gets the same error. If it may repeat, use `once(repeatable=True)` and fork from this step."
            )
        result = ToolResult(ending["shown"], status=500 if error else 200, error=error)
        attempt.files.take_in()
        record = ToolRecord(
            envelope=storable(attempt.redact(result)),
            files=dict(attempt.files.changes.items() - call.files_before.items()),
            acted=True,
            effects=list(attempt.effects.claimed)[call.claimed_before :],
        )
        if ending["pickled"] is None:
            attempt.warn_for_good(
                f"What {call.name} gave cannot be pickled, so a replay of its step would fail."
            )
        else:
            record["pickled"] = self._without_secrets(ending["pickled"])
        self._record(call, record, reused=False)

    def _close(self, call_id: str) -> None:
        del self._open[call_id]
        self._attempt.open_once_calls.remove(call_id)
        self._attempt.slot_keepers.discard(call_id)

    def _record(self, call: _Call, record: ToolRecord, *, reused: bool) -> None:
        attempt = self._attempt
        took_ms = round((time.monotonic() - call.started) * 1000)
        event = event_of(attempt, call.id, call.name, call.arguments, record, took_ms, reused=reused)
        attempt.record(call.id, {**record, "code_call": call.code_call} if call.code_call else record, event)

    # A secret is not stored. Its place is, with a digest by which a worker that has the secret puts it back.

    def _without_secrets(self, pickled: str) -> Pickled:
        data = base64.b64decode(pickled)
        places = []
        for secret in self._attempt.secrets.masked_values:
            spelt = secret.encode(errors="replace")
            while (start := data.find(spelt)) >= 0:
                places.append((start, digest_of("secret", secret)))
                data = data[:start] + bytes(len(spelt)) + data[start + len(spelt) :]
        return Pickled(data=base64.b64encode(data).decode(), secrets=places)

    def _with_secrets(self, pickled: Pickled | None) -> str | None:
        if pickled is None or not pickled["secrets"]:
            return pickled["data"] if pickled else None
        known = {digest_of("secret", secret): secret for secret in self._attempt.secrets.masked_values}
        data = bytearray(base64.b64decode(pickled["data"]))
        for start, digest in pickled["secrets"]:
            if digest not in known:
                message = "A function marked `once` gave a secret that this worker does not have. Fork from this step."
                raise failure(Reason.LOAD_ERROR, message)
            spelt = known[digest].encode(errors="replace")
            data[start : start + len(spelt)] = spelt
        return base64.b64encode(data).decode()


def _standing_record(earlier: Effect, call: _Call) -> ToolRecord | None:
    """What an earlier try's call gave, as this call's record. A repeatable call that failed then gets another
    chance.
    """
    if earlier.record is None:
        return None
    theirs = read_record(earlier.record)
    if call.repeatable and not theirs["envelope"]["ok"]:
        return None
    effects = [(earlier.run, earlier.call), *theirs.get("effects", ())]
    record = ToolRecord(envelope=theirs["envelope"], acted=True, effects=effects)
    if "pickled" in theirs:
        record["pickled"] = theirs["pickled"]
    return record
