"""What a step does to grow its run's graph, and to talk to the agents it has spawned."""

import hashlib
import json
from collections.abc import Sequence
from typing import Literal

from awp_celery.json_object import Json
from awp_celery.runlog.events import RunSpec
from awp_celery.store.children import advancing
from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease, under_lease


def events_wakeup(lease: Lease) -> str:
    """Where a step's children report. Questions go to the same name after `urgent:`."""
    return f"events:{lease.run}|{lease.step}|{lease.generation}"


def steering_wakeup(run_id: str) -> str:
    return f"steer:{run_id}"


class Teams:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def add_nodes(self, lease: Lease, run: RunSpec, batch: Json, needs: Sequence[str]) -> Json:
        """See add_nodes.lua for the answers."""
        nodes = [
            (node["id"], hashlib.sha256(encode(node).encode()).hexdigest()[:16]) for node in batch["nodes"]
        ]
        args = {
            "nodes": nodes,
            "needs": needs,
            "batch": encode(batch),
            "depth": batch["lent"]["depth"],
            "quotas": run.growth,
        }
        args["message"] = advancing(lease.run, run)
        return dict(under_lease(self._connection, lease, "add_nodes", args).value)

    def tell_child(
        self,
        lease: Lease,
        call_id: str,
        child: str,
        action: Literal["look", "cancel", "steer"],
        payload: Json | None = None,
    ) -> Json | None:
        """None if this step did not spawn that run."""
        args = {"child": child, "action": action, "call": call_id, "payload": encode(payload)}
        answer = under_lease(self._connection, lease, "tell_child", args).value
        return None if answer == "not_own" else dict(answer)

    def tell_parent(self, lease: Lease, call_id: str, event: Json, *, urgent: bool) -> None:
        under_lease(
            self._connection,
            lease,
            "tell_parent",
            {"call": call_id, "urgent": urgent, "payload": encode(event)},
        )

    def read_steering(self, lease: Lease, call_id: str, *, last: bool) -> list[Json]:
        reply = under_lease(self._connection, lease, "read_steering", {"call": call_id, "last": last})
        return list(json.loads(reply.entries[0]))
