"""Finds the agent that a name means."""

import difflib
from collections.abc import Iterable, Iterator

from awp_celery.runlog import kinds
from awp_celery.runlog.events import Event, Kind
from awp_celery.store.inboxes import Address
from awp_celery.tools.errors import ToolError
from awp_celery.tools.messages.channels import declared_agents
from awp_celery.tools.types import Scope

_NAMES_SHOWN = 10


def parsed(name: str) -> Address | None:
    agent, _, run = name.partition("@")
    return Address(run, agent) if run else None


def find_agent(scope: Scope, name: str) -> Address:
    """In the caller's run, or else the nearest above it. `agent@run` reaches any run of the tree."""
    own, names = scope.lease.run, declared_agents(scope.workflow)
    if name in names:
        return Address(own, name)
    if spawned := _by_handle(scope, name):
        return spawned
    exact = parsed(name)
    address: Address | None = exact or Address(own, name)
    while address and (place := scope.store.locate_inbox(address)):
        if place.has_mail:  # which spares reading the log for each message
            return address
        present = list(_agents_in(scope.store.events_of(address.run)))
        if address.agent in present:
            return address
        names += present
        address = Address(place.parent, name) if place.parent and not exact else None
    closest = difflib.get_close_matches(name, sorted(set(names)), _NAMES_SHOWN, cutoff=0)
    raise ToolError(404, f"There is no agent {name} in this run. Its agents include: {', '.join(closest)}.")


def _by_handle(scope: Scope, handle: str) -> Address | None:
    place = scope.store.locate_inbox(Address(handle, ""))
    if not place or not place.parent:
        return None
    seeded = _agents_in(scope.store.events_of(handle)[:1])
    return next((Address(handle, agent) for agent in seeded), None)


def _agents_in(events: Iterable[Event]) -> Iterator[str]:
    """Those that have been asked for, whether or not they have started."""
    turns = set()
    for event in events:
        if event.kind == Kind.STEP_SCHEDULED:
            spec = event.data["spec"]
            kind = kinds.BY_NAME[spec["kind"]]
            if kind.is_addressable:
                yield spec.get("node") or spec["name"]
            if kind is kinds.MANAGER:
                turns.add(spec["id"])
        elif event.kind in (Kind.RUN_CREATED, Kind.NODES_ADDED):
            batch = event.data.get("seeds") or event.data.get("batch", {})
            yield from (node["id"] for node in batch.get("nodes", ()))
        elif event.kind == Kind.STEP_SETTLED and event.data["step"] in turns:
            yield from (each["worker_id"] for each in (event.data.get("output") or {}).get("delegations", ()))
