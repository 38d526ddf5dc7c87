"""The list of root runs, and whose each is."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from awp_celery.errors import UnknownRun
from awp_celery.store.connection import Arguments, Connection


@dataclass(frozen=True, slots=True)
class Listed:
    """A root run as the list shows it."""

    run_id: str
    workflow: str
    status: str
    created_ms: int
    priority: str
    tenant: str | None = None


@dataclass(frozen=True, slots=True)
class Owner:
    """Whose a run is. A child run has the owner of its root."""

    workflow: str
    tenant: str | None = None


def unknown_start(before: str | None) -> UnknownRun:
    return UnknownRun(f"There is no run {before!r} to list from.", remedy="Start again with the newest.")


def wanted_values(**filters: str | None) -> dict[str, str]:
    """The filters that were given, as a listing takes them."""
    # A command line may hold bytes that are not text, which could not be sent to Redis.
    return {name: value.encode(errors="replace").decode() for name, value in filters.items() if value}


class Listing:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def under_way(self, run_ids: Collection[str]) -> set[str]:
        """Those of these runs that are pending or running."""
        return set(self._connection.script("find_under_way", {"runs": list(run_ids)}).value)

    def owner(self, run_id: str) -> Owner | None:
        """None if there is no such run."""
        found = self._connection.script("read_owner", {"run": run_id}).value
        if found != "unknown":
            return Owner(**found)
        archived = self._connection.archive.find(run_id)  # Redis knows only the roots of archived trees.
        return self.owner(archived.root) if archived else None

    def newest(
        self, count: int, wanted: Mapping[str, str], before: str | None = None, search: str = ""
    ) -> list[Listed]:
        """Up to `count` runs whose fields have the `wanted` values, newest first, from after the run `before`.

        `search` is text that a run's id, workflow or tenant must hold.
        """
        found: list[Listed] = []
        # Each reply says where to go on from, and is empty at the end of the list.
        position: Arguments = {"before": before}
        while position and len(found) < count:
            args = {"count": count - len(found), "wanted": wanted, "search": search, **position}
            reply = self._connection.script("list_runs", args)
            if reply.value == "unknown":
                raise unknown_start(before)
            found += [Listed(**json.loads(entry)) for entry in reply.entries]
            position = reply.value
        return found
