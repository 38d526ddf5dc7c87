"""Starts child runs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import RunSpec, to_json
from awp_celery.store.connection import Connection, Payloads, TaskMessage, encode
from awp_celery.store.leases import Lease, LeaseGone, under_lease


@dataclass(frozen=True, slots=True)
class Child:
    id: str
    spec: RunSpec
    # Its ceilings, which are reserved for it. It draws any other tokens, dollars and tool calls from its parent as it
    # needs them. `wall_ms` is a cap of its own, not a share.
    share: Mapping[str, int]
    # For a submanager: most_live and most_total, over the whole tree.
    submanager: Mapping[str, int] | None = None
    # The part of the budget that the share stands for.
    fraction: float | None = None


@dataclass(frozen=True, slots=True)
class Spawned:
    """The terms of a child that an agent asked for. It gets its whole share, or is refused."""

    notifies: str  # the wakeup that its end, questions and findings go to
    quotas: Mapping[str, int]
    depth: int
    nodes: list[str]
    listens: bool  # whether it can be steered
    stay: bool = False  # refuse it, where the step would be parked


def advancing(run_id: str, spec: RunSpec) -> str:
    """The broker message that has a worker advance the run."""
    return encode(
        asdict(TaskMessage(run_id, None, spec.queue, spec.workflow, "coordinator", priority=spec.priority))
    )


class Children:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def spawn(self, lease: Lease, child: Child, worked_ms: int) -> str | None:
        """The name of the wakeup that tells of its end, or None if a cap on submanagers declines it.

        Raises LeaseGone after parking the step, when it has to wait for budget or for a slot.
        """
        answer = self._spawn(lease, child, None, worked_ms)
        return None if answer == "declined" else str(answer["ending"])

    def spawn_agents(self, lease: Lease, child: Child, terms: Spawned, worked_ms: int) -> Json | None:
        """Why it was refused, if it was: a quota, or a resource with how much of it is `free`."""
        answer = self._spawn(lease, child, terms, worked_ms)
        return dict(answer) if "why" in answer else None

    def _spawn(self, lease: Lease, child: Child, terms: Spawned | None, worked_ms: int) -> Any:
        payloads, spec = Payloads(), child.spec
        args = {
            "child": child.id,
            "workflow": spec.workflow,
            "payload": payloads.add(to_json(spec)),
            "message": advancing(child.id, spec),
            "share": {resource: amount for resource, amount in child.share.items() if resource != "wall_ms"},
            "fraction": child.fraction,
            "own_caps": spec.budget,
            "capped_above": spec.capped_above,
            "needs_prices": spec.needs_prices,
            "wall_ms": child.share.get("wall_ms"),
            "submanager": child.submanager,
            "spawned": asdict(terms) if terms else None,
            "worked_ms": worked_ms,
        }
        answer = under_lease(self._connection, lease, "spawn_child", args, payloads).value
        if answer == "waiting":
            raise LeaseGone
        return answer
