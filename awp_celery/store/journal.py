"""Model calls: each is reserved in the ledger before it is sent, then recorded and committed together."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from awp_celery.engine.events import Json, as_dict
from awp_celery.store.connection import Connection, Payloads
from awp_celery.store.guards import Limiter, Pace, as_arguments
from awp_celery.store.leases import Lease, LeaseGone, under_lease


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


class Journal:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def begin(
        self, lease: Lease, call_id: str, quote: Quote, worked_ms: int, limiters: Iterable[Limiter] = ()
    ) -> Recorded | Reserved | Unaffordable:
        """Raises LeaseGone after parking the step, when it must wait for budget or for its turn."""
        args = {"call": call_id, "hold": _hold_id(lease, call_id), "worked_ms": worked_ms, **as_dict(quote)}
        reply = under_lease(
            self._connection, lease, "begin_call", {**args, "limiters": as_arguments(limiters)}
        )
        if reply.value == "waiting":
            raise LeaseGone
        if reply.value == "recorded":
            return Recorded(json.loads(reply.entries[0]))
        return Unaffordable(**reply.value) if "short" in reply.value else Reserved(**reply.value)

    def finish(
        self,
        lease: Lease,
        call_id: str,
        record: Json,
        spent: Mapping[str, int] | None,
        details: Json,
        pace: Pace | None = None,
    ) -> None:
        """`spent` is empty for a call that cost nothing, and None for one whose cost is unknown."""
        payloads = Payloads()
        args = {"call": call_id, "hold": _hold_id(lease, call_id), "payload": payloads.add(record)}
        under_lease(
            self._connection,
            lease,
            "finish_call",
            {**args, "spent": spent, "details": details, "pace": pace and as_dict(pace)},
            payloads,
        )

    def note_spent(self, lease: Lease, call_id: str, spent: Mapping[str, int]) -> None:
        """What the open call is charged if the step is parked before it finishes."""
        under_lease(self._connection, lease, "note_spent", {"hold": _hold_id(lease, call_id), "spent": spent})


def _hold_id(lease: Lease, call_id: str) -> str:
    # With the token in it, a call sent again after a takeover is a reservation of its own.
    return hashlib.sha256(f"{lease.token}{call_id}".encode()).hexdigest()[:20]
