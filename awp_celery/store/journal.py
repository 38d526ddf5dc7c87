"""Model calls: each is reserved in the ledger before it is sent, then recorded and committed together."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from awp_celery.runlog.events import Json, as_dict
from awp_celery.store.connection import Connection, Payloads
from awp_celery.store.leases import Lease, LeaseGone, under_lease
from awp_celery.store.throttles import Health, Limiter, Terms, as_argument, as_arguments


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

    def begin(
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

    def finish(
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


def _hold_id(lease: Lease, call_id: str) -> str:
    # With the token in it, a call sent again after a takeover is a reservation of its own.
    return hashlib.sha256(f"{lease.token}{call_id}".encode()).hexdigest()[:20]
