"""A run's journal: what its steps' model calls and tool calls gave, and the values that they have pinned.

A step that is replayed gets each answer from here, so nothing is paid for or done twice. The first record of a call
wins. A model call is reserved in the ledger before it is sent, and then recorded and committed in one script. A tool
call notes its intent before it runs, so that a replay can tell that it may have acted.
The layers above decide what a record holds. To the store it is any JSON object.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypedDict, cast

from awp_celery.json_object import Json
from awp_celery.read_only import as_dict, read_only
from awp_celery.runlog.event_data import CallDetails, StepPrinted
from awp_celery.runlog.events import Draft, without
from awp_celery.store.connection import Connection, Payloads, encode
from awp_celery.store.keys import key
from awp_celery.store.leases import Lease, under_lease
from awp_celery.store.throttles import CallTerms, Health, Limiter, as_argument, as_arguments

_HOLD_ID_CHARS = 20
_SCAN_BATCH = 1000
_GLOB_CHARACTER = r"[\\*?\[\]]"
_BLOB_DIGEST = b"[0-9a-f]{64}"


@read_only
class Quote:
    """The most that a model call can cost."""

    model: str
    # A bound on the prompt, and the output cap that is wanted.
    input_tokens: int
    output_tokens: int
    # The output cap may be lowered this far to fit the budget.
    least_output: int
    # Micro-dollars per million tokens, where the model has a price.
    input_price: int | None = None
    output_price: int | None = None
    # What it costs on top of what the prices come to.
    flat_micro_usd: int = 0
    # Names the kind of request. Where the budget is tight, a measured call of that kind is offered first.
    sample: str | None = None
    # When a large output cap is held to half of what the budget has room for, so that the call can be made again if
    # a crash has it charged in full.
    halved: Literal["always", "if_lowered"] | None = None


@dataclass(frozen=True, slots=True)
class Recorded:
    """The call was made before, and this is what it gave."""

    record: Json


@dataclass(frozen=True, slots=True)
class Sample:
    """A recorded call whose prompt may have much in common with this one, and so give it a tighter bound."""

    run: str
    call: str


@read_only
class Reserved:
    """The call may be sent, with this output cap."""

    output_tokens: int
    # This is set if somebody watches the run's live text.
    watch: str | None = None


@dataclass(frozen=True, slots=True)
class Unaffordable:
    """The call can never fit: it needs more of the resource `short` than is free, even at its lowest output cap."""

    short: str
    free: int
    need: int
    # This is set if it is the tenant's budget that falls short.
    tenant: str | None = None


@dataclass(frozen=True, slots=True)
class Staying:
    """The step waits in place, and has to ask again."""


@dataclass(frozen=True, slots=True)
class AccountStopped:
    """The run's tree sends nothing more to this account with the provider."""

    message: str


@dataclass(frozen=True, slots=True)
class GaveUp:
    """The provider is down, and the step has waited as long as it may."""

    cause: str
    # What is left of a wait that the provider asked for.
    named_ms: int


# The answers to a step that asks to make a model call.
Admission = Recorded | Sample | Reserved | Unaffordable | Staying | AccountStopped | GaveUp


class Verdict(TypedDict):
    """What the fleet made of a model call's error."""

    # The provider is down. Otherwise the error is the request's own.
    outage: bool
    # When that was judged, in milliseconds by Redis's clock.
    at: int


def verdict_id(call_id: str) -> str:
    """The id under which the journal holds the `Verdict` on a call."""
    return f"{call_id}|verdict"


@dataclass(frozen=True, slots=True)
class Effect:
    """A call of a tool that must not act a second time. It is listed before the tool runs."""

    run: str
    call: str
    tool: str
    # The arguments as text for a model to read, without secrets.
    arguments: str
    # Another call is the same as this one if it has one of these digests of a tool and its arguments.
    digests: list[str]
    # This is None if the call's result was never recorded.
    record: Json | None = None
    # Which step made it, and for a spawned agent, `RunSpec.drivers`.
    step: str = ""
    drivers: list[list[str]] = field(default_factory=list)
    # Set if it holds only until a `retry`, which may start its readers anew: the run and the step's scheduling.
    scope: str | None = None


# The answers to a step that asks to call a tool: the call's record if it has one, or else a word.
#   go         the tool may run
#   begun      an earlier lease began the call, and left no record
#   exhausted  the cap on tool calls is reached
#   staying    the step waits in place for a limiter, and has to ask again
ToolAdmission = Json | Literal["go", "begun", "exhausted", "staying"]


class Journal:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    # Model calls.

    def begin_call(
        self,
        lease: Lease,
        call_id: str,
        quote: Quote,
        worked_ms: int,
        limiters: Iterable[Limiter] = (),
        terms: CallTerms | None = None,
    ) -> Admission:
        """Answer a model call from the journal, or reserve what it can cost.

        Raises Parked after parking the step, when it must wait for budget, a provider or its turn.
        """
        args = {
            "call": call_id,
            "hold": _hold_id(lease, call_id),
            "worked_ms": worked_ms,
            **as_dict(quote),
            "limiters": as_arguments(limiters),
            "terms": as_argument(terms or CallTerms()),
        }
        reply = under_lease(self._connection, lease, "begin_call", args)
        match reply.value:
            case "staying":
                return Staying()
            case "recorded":
                return Recorded(reply.first_object())
            case {"stopped": message}:
                return AccountStopped(message)
            case {"gave_up": cause, "named_ms": named_ms}:
                return GaveUp(cause, named_ms)
            case {"sample_run": run_id, "sample_call": sample_id}:
                return Sample(run_id, sample_id)
            case {"short": _}:
                return Unaffordable(**reply.value)
        return Reserved(**reply.value)

    def release_call(self, lease: Lease, call_id: str) -> None:
        """Give back what `begin_call` has reserved, for a call that is charged in another way."""
        under_lease(self._connection, lease, "release_call", {"hold": _hold_id(lease, call_id)})

    def note_spent(self, lease: Lease, call_id: str, spent: Mapping[str, int]) -> None:
        """Note what an open call is to be charged if the step is parked before the call finishes."""
        under_lease(self._connection, lease, "note_spent", {"hold": _hold_id(lease, call_id), "spent": spent})

    def finish_call(
        self,
        lease: Lease,
        call_id: str,
        record: Mapping[str, object],
        spent: Mapping[str, int] | None,
        details: CallDetails,
        health: Health | None = None,
        sample: str | None = None,
        if_watched: Callable[[], None] | None = None,
    ) -> Verdict | None:
        """Record a model call and commit its cost. For an error that comes with `health`, gives the verdict on it.

        `spent` is empty for a call that cost nothing, and None for one whose cost is unknown. `details` go into the
        `model.called` event. `if_watched` is called if somebody watches the run's live text by now.
        """
        payloads = Payloads()
        args = {
            "call": call_id,
            "hold": _hold_id(lease, call_id),
            "payload": payloads.add(record),
            "spent": spent,
            "details": details,
            "health": as_argument(health) if health else None,
            "sample": sample,
        }
        reply = under_lease(self._connection, lease, "finish_call", args, payloads)
        if if_watched and reply.value == "watched":
            if_watched()
        return cast(Verdict, reply.first_object()) if reply.entries else None

    # Tool calls. Their results are recorded with `put`.

    def begin_tool(
        self,
        lease: Lease,
        call_id: str,
        tool: str,
        limiters: Iterable[Limiter],
        worked_ms: int,
        *,
        stays: bool = False,
        owned_effect: tuple[str, Effect] | None = None,
    ) -> ToolAdmission:
        """Answer a tool call from the journal, or count it and note the intent to make it.

        `owned_effect` is an owner, and the effect to put on that owner's list.
        Raises Parked after parking the step, when it must wait for a limiter and does not stay.
        """
        args = {
            "call": call_id,
            "tool": tool,
            "limiters": as_arguments(limiters),
            "worked_ms": worked_ms,
            "stays": stays,
        }
        if owned_effect:
            owner, effect = owned_effect
            args["owner"] = owner
            args["effect"] = encode(without(as_dict(effect), "record"))
        reply = under_lease(self._connection, lease, "begin_tool", args)
        if reply.value == "recorded":
            return reply.first_object()
        word: ToolAdmission = reply.value
        return word

    def effects(self, run_id: str, owner: str) -> list[Effect]:
        """The side effects that an owner in the run's tree has begun, oldest first."""
        reply = self._connection.script("read_effects", {"run": run_id, "owner": owner})
        return [Effect(**json.loads(effect), record=json.loads(record)) for effect, record in reply.rows(2)]

    # Records of any kind.

    def note_printed(self, lease: Lease, piece: str, event: StepPrinted, size: int, most: int) -> bool:
        """Log what the step has printed, and say whether its attempt had room for that within `most` bytes."""
        payloads = Payloads()
        args = {
            "attempt": lease.attempt,
            "piece": piece,
            "size": size,
            "most": most,
            "event": payloads.add_event(event),
        }
        return bool(under_lease(self._connection, lease, "note_printed", args, payloads).value == "logged")

    def put(
        self,
        lease: Lease,
        call_id: str,
        record: Mapping[str, object],
        event: Draft | None = None,
        blobs: Mapping[str, bytes] | None = None,
    ) -> Json:
        """Record a value, with the event that tells of it and the blobs that it refers to.

        Gives the record that stands, which is an earlier one if the call has one.
        """
        payloads = Payloads(blobs)
        args = {"call": call_id, "payload": payloads.add(record)}
        if event:
            args["kind"] = event.kind
            args["event"] = payloads.add_event({"step": lease.step, **event.data})
        reply = under_lease(self._connection, lease, "record", args, payloads)
        return reply.first_object() if reply.entries else cast(Json, record)

    def get(self, run_id: str, call_id: str) -> Json | None:
        reply = self._connection.script("read_record", {"run": run_id, "call": call_id})
        if reply.entries:
            return reply.first_object()
        archived = self._connection.archive.find(run_id)
        return archived.record(call_id) if archived else None

    def of_generation(self, lease: Lease) -> dict[str, Json]:
        """What the step's present generation has recorded, by call id and in order."""
        args = {"run": lease.run, "step": lease.step, "generation": lease.generation}
        reply = self._connection.script("read_calls", args)
        return {call.decode(): json.loads(record) for call, record in reply.rows(2)}

    def scan(self, run_id: str, step: str) -> dict[str, Json | None]:
        """All of a step's records, in no order. They are searched for, because format 1 kept no list of them.

        The intent to call a tool is there as None, under the call's id and a question mark.
        """
        escaped_step = re.sub(_GLOB_CHARACTER, r"\\\g<0>", step)

        def fetch() -> dict[bytes, bytes]:
            journal = key("journal", run_id)
            return dict(self._connection.redis.hscan_iter(journal, f"{escaped_step}|*", _SCAN_BATCH))

        found: dict[str, Json | None] = {}
        for name, payload in self._connection.do(fetch).items():
            call_id = name.decode()
            if call_id.endswith("?"):
                found[call_id] = None
            elif payload.startswith(b"{"):
                found[call_id] = json.loads(payload)
            elif re.fullmatch(_BLOB_DIGEST, payload):
                found[call_id] = json.loads(self.blob(run_id, payload.decode()))
        return found

    def blob(self, run_id: str, digest: str) -> bytes:
        """The content of a file or a large record of the run's tree."""
        return self._connection.blobs.read(run_id, [digest])[digest]


def _hold_id(lease: Lease, call_id: str) -> str:
    """The id of a call's reservation. With the token in it, a call sent again after a takeover has one of its own."""
    return hashlib.sha256(f"{lease.token}{call_id}".encode()).hexdigest()[:_HOLD_ID_CHARS]
