"""The list of root runs."""

import json
from collections.abc import Mapping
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


class Listing:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def newest(self, count: int, wanted: Mapping[str, str], before: str | None = None) -> list[Listed]:
        """Up to `count` runs whose fields have the `wanted` values, newest first, from after the run `before`."""
        found: list[Listed] = []
        # Each reply says where to go on from, and is empty at the end of the list.
        position: Arguments = {"before": before}
        while position and len(found) < count:
            args = {"count": count - len(found), "wanted": wanted, **position}
            reply = self._connection.script("list_runs", args)
            if reply.value == "unknown":
                raise UnknownRun(
                    f"There is no run {before!r} to list from.", remedy="Start again with the newest."
                )
            found += [Listed(**json.loads(entry)) for entry in reply.entries]
            position = reply.value
        return found
