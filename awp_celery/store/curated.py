"""What the curator keeps for a workflow's later runs: tools, facts and antipatterns."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Literal

from awp_celery.store.connection import Connection, encode
from awp_celery.store.leases import Lease, under_lease

NoteKind = Literal["tool", "fact", "antipattern"]
# An owner keeps at most so many notes of each kind.
MOST_NOTES = 200
_DAY_MS = 86_400_000


@dataclass(frozen=True, slots=True)
class Note:
    """One thing that a run has learned, in words that a later manager is shown."""

    kind: NoteKind
    id: str
    text: str
    # A known id with another digest is a new version.
    digest: str = ""


class Curated:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def merge(self, lease: Lease, owner: str, call_id: str, notes: Iterable[Note]) -> dict[str, int]:
        """Add notes to an owner's. Gives counts such as `facts_added`, the same for every repeat of the call."""
        # Text travels encoded, because Lua's JSON refuses some that a model can write.
        listed = [{**asdict(note), "text": encode(note.text)} for note in notes]
        args = {"owner": owner, "call": call_id, "most": MOST_NOTES, "notes": listed}
        return dict(under_lease(self._connection, lease, "curate", args).value)

    def newest(self, owner: str, kind: NoteKind, count: int, days: int | None = None) -> list[str]:
        """The texts of the notes that runs found last, within `days` if given. A later version shows its number."""
        max_age_ms = None if days is None else days * _DAY_MS
        args = {"owner": owner, "kind": kind, "count": count, "max_age_ms": max_age_ms}
        texts = []
        for entry in self._connection.script("read_curated", args).entries:
            note = json.loads(entry)
            text = json.loads(note["text"])
            if note["version"] > 1:
                text += f" (v{note['version']})"
            texts.append(text)
        return texts
