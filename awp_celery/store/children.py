"""Starts child runs. A child has its own log and account, and the step that started it sleeps until it ends."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NotRequired, TypedDict, cast

from awp_celery.runlog.events import RunSpec, to_json
from awp_celery.store.connection import Connection, Payloads, TaskMessage, encode
from awp_celery.store.leases import Lease, under_lease
from awp_celery.store.log import ledger_amounts


@dataclass(frozen=True, slots=True)
class Child:
    """A child run that a step wants to start."""

    id: str
    spec: RunSpec
    # Its ceilings, which are reserved for it. It draws any other tokens, dollars and tool calls from its parent as it
    # needs them. `wall_ms` is a cap of its own, not a share.
    share: Mapping[str, int]
    # For a submanager: how many may run at once (`most_live`) and in all (`most_total`), over the whole tree.
    submanager: Mapping[str, int] | None = None
    # The part of the budget that the share stands for.
    fraction: float | None = None


@dataclass(frozen=True, slots=True)
class SpawnTerms:
    """The terms of a child run that an agent asked for. It gets its whole share, or is refused."""

    # The wakeup that its end, questions and findings go to.
    notifies: str
    # The tree's limits on growth, and what counts against them: how deep its agents are, and their ids.
    quotas: Mapping[str, int]
    depth: int
    nodes: list[str]
    # Whether it can be steered.
    listens: bool
    # If too many of the step's agents are running, refuse it in place of parking the step.
    stay: bool = False


class SpawnRefusal(TypedDict):
    """Why a child run that an agent asked for was not started."""

    # The name of the quota that is met, or of the resource that falls short.
    why: str
    # For a resource: how much of it is free.
    free: NotRequired[int]


def advancing(run_id: str, spec: RunSpec) -> str:
    """The task message that has a worker advance the run, as JSON."""
    message = TaskMessage(
        run=run_id,
        step=None,
        queue=spec.queue,
        workflow=spec.workflow,
        role="coordinator",
        priority=spec.priority,
    )
    return encode(asdict(message))


class Children:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def spawn(self, lease: Lease, child: Child, worked_ms: int) -> str | None:
        """Start a child run, and give the name of the wakeup that tells of its end.

        Gives None if a limit on submanagers declines it.
        Raises Parked after parking the step, when it has to wait for budget or for a slot.
        """
        answer = self._spawn(lease, child, None, worked_ms)
        return None if answer == "declined" else str(answer["ending"])

    def spawn_agents(
        self, lease: Lease, child: Child, terms: SpawnTerms, worked_ms: int
    ) -> SpawnRefusal | None:
        """Start a child run that an agent asked for. Gives why it was refused, if it was. It parks as `spawn` does."""
        answer = self._spawn(lease, child, terms, worked_ms)
        return cast(SpawnRefusal, answer) if "why" in answer else None

    def _spawn(self, lease: Lease, child: Child, terms: SpawnTerms | None, worked_ms: int) -> Any:
        payloads = Payloads()
        run = child.spec
        args = {
            "child": child.id,
            "workflow": run.workflow,
            "payload": payloads.add_event(to_json(run)),
            "message": advancing(child.id, run),
            "share": ledger_amounts(child.share),
            "fraction": child.fraction,
            "own_caps": run.budget,
            "capped_above": run.capped_above,
            "needs_prices": run.needs_prices,
            "wall_ms": child.share.get("wall_ms"),
            "submanager": child.submanager,
            "is_trial": run.trial is not None,
            "spawned": asdict(terms) if terms else None,
            "worked_ms": worked_ms,
        }
        return under_lease(self._connection, lease, "spawn_child", args, payloads).value
