"""The registry of tools that agents have written."""

import json
from dataclasses import asdict, dataclass

from awp_celery.json_object import Json
from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease, under_lease


@dataclass(frozen=True, slots=True)
class Terms:
    creator_limit: int
    total_limit: int
    owner: str | None  # for whose later runs the tool is kept, if for any
    reuse: bool  # whether registering the very same tool again counts as success


class Generated:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def register(self, lease: Lease, call_id: str, spec: Json, digest: str, terms: Terms) -> str:
        """One of: registered, cached, exists, creator_limit, total_limit."""
        tool = {"name": spec["name"], "spec": encode(spec), "digest": digest}
        args = {**tool, "call": f"{lease.run}|{call_id}", "creator": _creator(lease), **asdict(terms)}
        return str(under_lease(self._connection, lease, "register_tool", args).value)

    def remove(self, lease: Lease, owner: str, name: str) -> str:
        """One of: removed, absent, not_own."""
        args = {"owner": owner, "name": name, "creator": _creator(lease)}
        return str(under_lease(self._connection, lease, "remove_tool", args).value)

    def specs(self, run_id: str, owner: str | None = None) -> dict[str, Json]:
        """The tools of the run's tree, and with an `owner`, those kept from its earlier runs."""
        entries = self._connection.script("list_tools", {"run": run_id, "owner": owner}).entries
        specs = [json.loads(json.loads(entry)["spec"]) for entry in entries]
        return {spec["name"]: spec for spec in sorted(specs, key=lambda spec: spec["name"])}

    def note_shape(self, lease: Lease, shape: str, worker: str) -> int:
        """How many different workers have now run code of this shape."""
        return int(
            under_lease(self._connection, lease, "note_shape", {"shape": shape, "worker": worker}).value
        )


def _creator(lease: Lease) -> str:
    return f"{lease.run}|{lease.step}"
