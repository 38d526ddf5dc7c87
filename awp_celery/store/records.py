"""The journal's other entries: tool calls, pinned values, and the files that they refer to."""

import json
from collections.abc import Iterable, Mapping
from typing import Literal

from awp_celery.engine.events import Draft, Json
from awp_celery.errors import InvalidInput
from awp_celery.store.connection import Connection, Payloads
from awp_celery.store.guards import Limiter, as_arguments
from awp_celery.store.leases import Lease, LeaseGone, under_lease

Admission = Json | Literal["go", "begun", "exhausted"]


class Records:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def begin_tool(
        self, lease: Lease, call_id: str, tool: str, limiters: Iterable[Limiter], worked_ms: int
    ) -> Admission:
        """The call's record, if it has one. `begun`: an attempt that died had started it."""
        args = {"call": call_id, "tool": tool, "limiters": as_arguments(limiters), "worked_ms": worked_ms}
        reply = under_lease(self._connection, lease, "begin_tool", args)
        if reply.value == "waiting":
            raise LeaseGone
        answer: Admission = json.loads(reply.entries[0]) if reply.entries else reply.value
        return answer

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
                f"Redis no longer holds a file of run {run_id}. Check that it does not evict keys."
            )
        return entries[0]
