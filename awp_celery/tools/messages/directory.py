"""Finds the agent that a name means, among the runs of a tree."""

import difflib
from collections.abc import Iterable, Iterator

from awp_celery.runlog import kinds
from awp_celery.runlog.added_nodes import Batch, NodesAdded
from awp_celery.runlog.event_data import StepScheduled
from awp_celery.runlog.events import Event, Kind
from awp_celery.store.inboxes import AgentAddress
from awp_celery.tools.errors import ToolError
from awp_celery.tools.messages.channels import declared_agents
from awp_celery.tools.types import Scope

_NAMES_SHOWN = 10


def full_address(name: str) -> AgentAddress | None:
    """The address that a name of the form `agent@run` spells, or None for a bare name."""
    agent, _, run = name.partition("@")
    return AgentAddress(run, agent) if run else None


def find_agent(scope: Scope, name: str) -> AgentAddress:
    """The address of the agent with this name or handle. Raises ToolError if there is none.

    A bare name is looked for in the caller's run, and then in each run above it. `agent@run` reaches any run of
    the tree.
    """
    own_run = scope.lease.run
    names = declared_agents(scope.workflow)
    if name in names:
        return AgentAddress(own_run, name)
    if spawned := _by_handle(scope, name):
        return spawned
    exact = full_address(name)
    address = exact or AgentAddress(own_run, name)
    while place := scope.store.locate_inbox(address):
        if place.has_mail:  # This spares reading the log for each message.
            return address
        present = list(_agents_in(scope.store.events_of(address.run)))
        if address.agent in present:
            return address
        names += present
        if exact or not place.parent:
            break
        address = AgentAddress(place.parent, name)
    closest = difflib.get_close_matches(name, sorted(set(names)), _NAMES_SHOWN, cutoff=0)
    raise ToolError(404, f"There is no agent {name} in this run. Its agents include: {', '.join(closest)}.")


def _by_handle(scope: Scope, handle: str) -> AgentAddress | None:
    """The address of the spawned agent that has this handle, which is the id of its child run."""
    place = scope.store.locate_inbox(AgentAddress(handle, ""))
    if not place or not place.parent:
        return None
    # The run's first event names the nodes that it was spawned with.
    seeded = _agents_in(scope.store.events_of(handle)[:1])
    return next((AgentAddress(handle, agent) for agent in seeded), None)


def _agents_in(events: Iterable[Event]) -> Iterator[str]:
    """The names of the agents that a run's events ask for, whether or not they have started."""
    manager_turns = set()
    for event in events:
        if event.kind == Kind.STEP_SCHEDULED:
            step_spec = event.read(StepScheduled)["spec"]
            kind = kinds.BY_NAME[step_spec["kind"]]
            if kind.is_addressable:
                yield step_spec.get("node") or step_spec["name"]
            if kind is kinds.MANAGER:
                manager_turns.add(step_spec["id"])
        elif batch := _batch_in(event):
            for node in batch["nodes"]:
                yield node["id"]
        elif event.kind == Kind.STEP_SETTLED and event.data["step"] in manager_turns:
            decision = event.data.get("output") or {}
            for envelope in decision.get("delegations", ()):
                yield envelope["worker_id"]


def _batch_in(event: Event) -> Batch | None:
    """The nodes that the event adds to a run, or that it starts a spawned run with."""
    if event.kind == Kind.NODES_ADDED:
        return event.read(NodesAdded)["batch"]
    if event.kind == Kind.RUN_CREATED:
        return event.data.get("seeds")
    return None
