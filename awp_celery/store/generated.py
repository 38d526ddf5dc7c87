"""The registry of tools that agents have written."""

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Literal

from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease, under_lease

if TYPE_CHECKING:  # A client loads this module, and need not load that one.
    from awp_celery.runlog.tool_specs import GeneratedSpec

# The heads of register_tool.lua and remove_tool.lua say what each word means.
Registration = Literal["registered", "cached", "exists", "creator_limit", "total_limit"]
Removal = Literal["removed", "absent", "not_own"]


@dataclass(frozen=True, slots=True)
class ToolTerms:
    """On what terms a tool is registered."""

    # The most tools that one step may make, and the most that there may be in all.
    creator_limit: int
    total_limit: int
    # The owner for whose later runs the tool is kept, if any.
    owner: str | None
    # Whether registering the very same tool again counts as success.
    reuse: bool


class Generated:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def register(
        self, lease: Lease, call_id: str, spec: "GeneratedSpec", digest: str, terms: ToolTerms
    ) -> Registration:
        """Register a tool spec for the run's whole tree. `digest` tells it from another tool of the same name."""
        args = {
            "name": spec["name"],
            "spec": encode(spec),
            "digest": digest,
            "call": f"{lease.run}|{call_id}",
            "creator": _creator(lease),
            **asdict(terms),
        }
        answer: Registration = under_lease(self._connection, lease, "register_tool", args).value
        return answer

    def remove(self, lease: Lease, owner: str, name: str) -> Removal:
        """Remove a tool that this step has made, also from those that are kept for `owner`."""
        args = {"owner": owner, "name": name, "creator": _creator(lease)}
        answer: Removal = under_lease(self._connection, lease, "remove_tool", args).value
        return answer

    def specs(self, run_id: str, owner: str | None = None) -> dict[str, "GeneratedSpec"]:
        """The tool specs of the run's tree by name, and with an `owner`, also those kept from its earlier runs."""
        by_name: dict[str, GeneratedSpec] = {}
        entries = self._connection.script("list_tools", {"run": run_id, "owner": owner}).entries
        if archived := self._connection.archive.find(run_id):
            entries += [entry.encode() for entry in archived.hash("tools").values()]
        for entry in entries:
            stored = json.loads(entry)
            tool = json.loads(stored["spec"])
            by_name[tool["name"]] = tool
        return {name: by_name[name] for name in sorted(by_name)}

    def note_shape(self, lease: Lease, shape: str, delegate: str) -> int:
        """Note that a delegate has run code of this shape. Gives how many different delegates now have."""
        reply = under_lease(self._connection, lease, "note_shape", {"shape": shape, "delegate": delegate})
        return int(reply.value)


def _creator(lease: Lease) -> str:
    return f"{lease.run}|{lease.step}"
