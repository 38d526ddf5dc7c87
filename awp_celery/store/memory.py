"""What a workflow remembers between runs: one long-term text, and a log for each day."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from awp_celery.store import keys
from awp_celery.store.connection import Connection
from awp_celery.store.leases import Lease, under_lease

_EPOCH = date(1970, 1, 1)
_LONG_TERM = "long_term"


@dataclass(frozen=True, slots=True)
class MemoryEntry:
    """A text to remember: in today's log if it is `daily`, and otherwise in the long-term text."""

    # A second entry with this id in the same run is not written.
    id: str
    text: str
    daily: bool


@dataclass(frozen=True, slots=True)
class Written:
    """On which day an entry was written, and how long it was. This is the same for every repeat of the entry's id."""

    day: date
    lines: int


class Memories:
    """Each owner's memory. Days are UTC, by Redis's clock, and a retention of 0 days keeps them all."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def append(
        self, lease: Lease, owner: str, entry: MemoryEntry, *, retention_days: int, max_bytes: int
    ) -> Written | None:
        """Append an entry, once for each id. Gives None if the text or the log would grow past `max_bytes`."""
        args = {
            "owner": owner,
            "id": entry.id,
            "text": entry.text,
            "lines": len(entry.text.splitlines()),
            "tier": None if entry.daily else _LONG_TERM,
            "retention_days": retention_days,
            "max_bytes": max_bytes,
        }
        answer = under_lease(self._connection, lease, "append_memory", args).value
        if answer == "full":
            return None
        return Written(_date(answer["day"]), answer["lines"])

    def long_term(self, owner: str, max_bytes: int | None = None) -> str:
        return self._read(f"{owner}|{_LONG_TERM}", max_bytes)

    def log(self, owner: str, day: date) -> str:
        day_number = (day - _EPOCH).days
        return self._read(f"{owner}|{day_number}", None)

    def days(self, owner: str, retention_days: int) -> tuple[date, Sequence[date]]:
        """Give today's date, and the days within the retention that have a log."""
        args = {"owner": owner, "retention_days": retention_days}
        reply = self._connection.script("memory_days", args)
        return _date(reply.value), [_date(int(day)) for day in reply.entries]

    def _read(self, identity: str, max_bytes: int | None) -> str:
        name = keys.key("memory", identity)
        last_byte = max_bytes - 1 if max_bytes else -1
        data = self._connection.do(lambda: self._connection.redis.getrange(name, 0, last_byte))
        assert isinstance(data, bytes)
        # The cut may fall within a character.
        return data.decode(errors="ignore")


def _date(day_number: int) -> date:
    return _EPOCH + timedelta(days=day_number)
