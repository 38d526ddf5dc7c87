"""The journal's other entries: tool calls, pinned values, and the files that they refer to."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from awp_celery.errors import InvalidInput
from awp_celery.runlog.events import Draft, Json, as_dict, without
from awp_celery.store.connection import Connection, Payloads, encode
from awp_celery.store.keys import key
from awp_celery.store.leases import Lease, LeaseGone, under_lease
from awp_celery.store.throttles import Limiter, as_arguments

Admission = Json | Literal["go", "begun", "exhausted", "staying"]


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


class Records:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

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
    ) -> Admission:
        """The call's record, if it has one. `begun`: an attempt that died had started it."""
        args: Json = {"call": call_id, "tool": tool, "limiters": as_arguments(limiters)}
        args |= {"worked_ms": worked_ms, "stays": stays}
        if owned_effect:
            owner, effect = owned_effect
            args |= {"owner": owner, "effect": encode(without(as_dict(effect), "record"))}
        reply = under_lease(self._connection, lease, "begin_tool", args)
        if reply.value == "waiting":
            raise LeaseGone
        answer: Admission = json.loads(reply.entries[0]) if reply.entries else reply.value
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
                f"Redis no longer holds a file of run {run_id}. Check that it does not evict keys."
            )
        return entries[0]
