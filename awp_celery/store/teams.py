"""What a step does to grow its run's graph, and to talk to the agents that it has spawned."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict, cast

from awp_celery.runlog.added_nodes import AskedNode, Batch
from awp_celery.runlog.events import RunSpec
from awp_celery.store.children import advancing
from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease, under_lease

_NODE_DIGEST_CHARS = 16


class Headroom(TypedDict):
    """How many more nodes may be added to a run tree, and how many more agents started in it."""

    nodes: int
    spawns: int


class BatchAnswer(TypedDict, total=False):
    """What became of a batch of nodes. Nothing was added if it has `taken`, `unknown` or `full`."""

    # How many of its nodes were new, how many of those may run, and the quota that stops the rest.
    added: int
    admitted: int
    over: str
    # The id of one of its nodes, which another definition has taken.
    taken: str
    # The id of a node that it depends on, and that nobody has added.
    unknown: str
    # The tree has no room for so many nodes.
    full: bool
    # This comes with `added` and with `full`.
    headroom: Headroom


class ChildAnswer(TypedDict):
    """How a child run stands, for the step that has spawned it."""

    # Whether it had ended before the step told it anything.
    ended: bool
    # The name of the wakeup that tells of its end.
    ending: str
    # Whether it has been given this call's instruction.
    delivered: bool


class Steering(TypedDict):
    """What a driver sends to an agent that it has spawned: an instruction, or the answer to its question."""

    instruction: str


def events_wakeup(lease: Lease) -> str:
    """The name of the wakeup to which a step's children report. Questions go to the same name after `urgent:`."""
    return f"events:{lease.run}|{lease.step}|{lease.generation}"


def steering_wakeup(run_id: str) -> str:
    """The name of the wakeup that brings instructions to a spawned agent's run."""
    return f"steer:{run_id}"


class Teams:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def add_nodes(self, lease: Lease, run: RunSpec, batch: Batch, needs: Sequence[str]) -> BatchAnswer:
        """Add a batch of nodes to the run's graph, whole or not at all. It `needs` these nodes of earlier batches."""
        args = {
            "nodes": [(node["id"], _node_digest(node)) for node in batch["nodes"]],
            "needs": needs,
            "batch": encode(batch),
            "depth": batch["lent"]["depth"],
            "quotas": run.growth,
            "message": advancing(lease.run, run),
        }
        return cast(BatchAnswer, under_lease(self._connection, lease, "add_nodes", args).value)

    def tell_child(
        self,
        lease: Lease,
        call_id: str,
        child: str,
        action: Literal["look", "cancel", "steer"],
        payload: Mapping[str, object] | None = None,
    ) -> ChildAnswer | None:
        """Look at a child run, cancel it or steer it. Gives how it stands, or None if the step did not spawn it."""
        args = {"child": child, "action": action, "call": call_id, "payload": encode(payload)}
        answer = under_lease(self._connection, lease, "tell_child", args).value
        return None if answer == "not_own" else cast(ChildAnswer, answer)

    def tell_parent(self, lease: Lease, call_id: str, event: Mapping[str, object], *, urgent: bool) -> None:
        """Report to the step that spawned this run, once for each call. What is `urgent` is taken first."""
        args = {"call": call_id, "urgent": urgent, "payload": encode(event)}
        under_lease(self._connection, lease, "tell_parent", args)

    def read_steering(self, lease: Lease, call_id: str, *, last: bool) -> list[Steering]:
        """Take the instructions that this run has been sent. If its `last` look finds none, it takes no more."""
        reply = under_lease(self._connection, lease, "read_steering", {"call": call_id, "last": last})
        return list(json.loads(reply.entries[0]))


def _node_digest(node: AskedNode) -> str:
    return hashlib.sha256(encode(node).encode()).hexdigest()[:_NODE_DIGEST_CHARS]
