"""The journal: what a step's model calls and tool calls gave, and the values that it has pinned.

A model call is reserved in the ledger before it is sent, then recorded and committed in one script.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json
from awp_celery.runlog.events import Draft, as_dict, without
from awp_celery.store.connection import Connection, Payloads, encode
from awp_celery.store.keys import key
from awp_celery.store.leases import Lease, LeaseGone, under_lease
from awp_celery.store.throttles import Health, Limiter, Terms, as_argument, as_arguments

ToolAdmission = Json | Literal["go", "begun", "exhausted", "staying"]


@dataclass(frozen=True, slots=True)
class Effect:
    """A call of a tool that must not act a second time. It is listed before the tool runs."""

    run: str
    call: str
    tool: str
    # As text for a model to read, without secrets.
    arguments: str
    # Another call is the same as this one if it has one of these digests of a tool and its arguments.
    digests: list[str]
    # None if the call's result was never recorded.
    record: Json | None = None
    # Which step made it, and for a spawned agent, `RunSpec.drivers`.
    step: str = ""
    drivers: list[list[str]] = field(default_factory=list)
    # Set if it holds only until a `retry`, which may start its readers anew: the run and the step's scheduling.
    scope: str | None = None


@dataclass(frozen=True, slots=True)
class Quote:
    """The most a call can cost."""

    model: str
    input_tokens: int
    output_tokens: int
    # The output cap may be lowered this far to fit the budget.
    least_output: int
    # Micro-dollars per million tokens, where the model has a price.
    input_price: int | None = None
    output_price: int | None = None
    # On top of what the prices come to.
    flat_micro_usd: int = 0
    # Names the kind of request. Where the budget is tight, a measured call of that kind is offered first.
    sample: str | None = None


@dataclass(frozen=True, slots=True)
class Recorded:
    record: Json


@dataclass(frozen=True, slots=True)
class Reserved:
    output_tokens: int


@dataclass(frozen=True, slots=True)
class Unaffordable:
    short: str
    free: int
    need: int
    tenant: str | None = None  # set if it is the tenant's budget that falls short


@dataclass(frozen=True, slots=True)
class Staying:
    """The step waits in place, and has to ask again."""


@dataclass(frozen=True, slots=True)
class AccountStopped:
    message: str


@dataclass(frozen=True, slots=True)
class GaveUp:
    """The provider is down, and the step has waited as long as it may."""

    cause: str
    # What is left of a wait that the provider asked for.
    named_ms: int


@dataclass(frozen=True, slots=True)
class Sample:
    """A recorded call whose prompt may have much in common with this one, and so give it a tighter bound."""

    run: str
    call: str


Admission = Recorded | Sample | Reserved | Unaffordable | Staying | AccountStopped | GaveUp


def verdict_id(call_id: str) -> str:
    """Where the journal holds what the fleet made of a call's error: `outage`, and `at` which time."""
    return f"{call_id}|verdict"


class Journal:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def begin_call(
        self,
        lease: Lease,
        call_id: str,
        quote: Quote,
        worked_ms: int,
        limiters: Iterable[Limiter] = (),
        terms: Terms | None = None,
    ) -> Admission:
        """Raises LeaseGone after parking the step, when it must wait for budget, a provider or its turn."""
        args = {"call": call_id, "hold": _hold_id(lease, call_id), "worked_ms": worked_ms, **as_dict(quote)}
        args |= {"limiters": as_arguments(limiters), "terms": as_argument(terms or Terms())}
        reply = under_lease(self._connection, lease, "begin_call", args)
        match reply.value:
            case "waiting":
                raise LeaseGone
            case "staying":
                return Staying()
            case "recorded":
                return Recorded(json.loads(reply.entries[0]))
            case {"stopped": message}:
                return AccountStopped(message)
            case {"gave_up": cause, "named_ms": named_ms}:
                return GaveUp(cause, named_ms)
            case {"sample_run": run_id, "sample_call": sample_id}:
                return Sample(run_id, sample_id)
            case {"short": _}:
                return Unaffordable(**reply.value)
        return Reserved(**reply.value)

    def finish_call(
        self,
        lease: Lease,
        call_id: str,
        record: Json,
        spent: Mapping[str, int] | None,
        details: Json,
        health: Health | None = None,
        sample: str | None = None,
    ) -> Json | None:
        """Gives the verdict on a model's error.

        `spent` is empty for a call that cost nothing, and None for one whose cost is unknown.
        """
        payloads = Payloads()
        args: Json = {"call": call_id, "hold": _hold_id(lease, call_id), "payload": payloads.add(record)}
        args |= {
            "spent": spent,
            "details": details,
            "health": health and as_argument(health),
            "sample": sample,
        }
        entries = under_lease(self._connection, lease, "finish_call", args, payloads).entries
        return dict(json.loads(entries[0])) if entries else None

    def note_spent(self, lease: Lease, call_id: str, spent: Mapping[str, int]) -> None:
        """What the open call is charged if the step is parked before it finishes."""
        under_lease(self._connection, lease, "note_spent", {"hold": _hold_id(lease, call_id), "spent": spent})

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
        """The call's record, if it has one. `begun`: an attempt that died had started it."""
        args: Json = {"call": call_id, "tool": tool, "limiters": as_arguments(limiters)}
        args |= {"worked_ms": worked_ms, "stays": stays}
        if owned_effect:
            owner, effect = owned_effect
            args |= {"owner": owner, "effect": encode(without(as_dict(effect), "record"))}
        reply = under_lease(self._connection, lease, "begin_tool", args)
        if reply.value == "waiting":
            raise LeaseGone
        answer: ToolAdmission = json.loads(reply.entries[0]) if reply.entries else reply.value
        return answer

    def of_generation(self, lease: Lease) -> dict[str, Json]:
        """What the step's present generation has recorded, by call id and in order."""
        args = {"run": lease.run, "step": lease.step, "generation": lease.generation}
        flat = self._connection.script("read_calls", args).entries
        return {call.decode(): json.loads(record) for call, record in zip(flat[::2], flat[1::2], strict=True)}

    def effects(self, run_id: str, owner: str) -> list[Effect]:
        flat = self._connection.script("read_effects", {"run": run_id, "owner": owner}).entries
        return [
            Effect(**json.loads(effect), record=json.loads(record))
            for effect, record in zip(flat[::2], flat[1::2], strict=True)
        ]

    def scan(self, run_id: str, step: str) -> dict[str, Json | None]:
        """All of a step's records, in no order. Format 1 kept no list of them.

        The intent to call a tool is there as None, under the call's id and a question mark.
        """
        pattern = re.sub(r"[\\*?\[\]]", r"\\\g<0>", step) + "|*"
        redis = self._connection.redis
        fields = self._connection.do(lambda: dict(redis.hscan_iter(key("journal", run_id), pattern, 1000)))
        found: dict[str, Json | None] = {}
        for name, payload in fields.items():
            call_id = name.decode()
            if call_id.endswith("?"):
                found[call_id] = None
            elif payload.startswith(b"{"):
                found[call_id] = json.loads(payload)
            elif re.fullmatch(b"[0-9a-f]{64}", payload):
                found[call_id] = json.loads(self.blob(run_id, payload.decode()))
        return found

    def get(self, run_id: str, call_id: str) -> Json | None:
        entries = self._connection.script("read_record", {"run": run_id, "call": call_id}).entries
        return dict(json.loads(entries[0])) if entries else None

    def put(
        self,
        lease: Lease,
        call_id: str,
        record: Json,
        event: Draft | None = None,
        blobs: Mapping[str, bytes] | None = None,
    ) -> Json:
        """Gives the record that stands, which is an earlier one if there is one."""
        payloads = Payloads(blobs)
        args = {"call": call_id, "payload": payloads.add(record)}
        if event:
            args |= {"kind": event.kind, "event": payloads.add({"step": lease.step, **event.data})}
        entries = under_lease(self._connection, lease, "record", args, payloads).entries
        return dict(json.loads(entries[0])) if entries else record

    def blob(self, run_id: str, digest: str) -> bytes:
        entries = self._connection.script("read_blob", {"run": run_id, "digest": digest}).entries
        if not entries:
            raise InvalidInput(
                f"Redis no longer holds a file of run {run_id}.", remedy="Check that it does not evict keys."
            )
        return entries[0]


def _hold_id(lease: Lease, call_id: str) -> str:
    # With the token in it, a call sent again after a takeover is a reservation of its own.
    return hashlib.sha256(f"{lease.token}{call_id}".encode()).hexdigest()[:20]
