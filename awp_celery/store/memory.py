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
class Entry:
    # A second entry with this id in the same run is not written.
    id: str
    text: str
    daily: bool


@dataclass(frozen=True, slots=True)
class Written:
    """The same for every repeat of an entry's id."""

    day: date
    lines: int


class Memories:
    """By owner. Days are UTC, by Redis's clock, and a retention of 0 days keeps them all."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def append(
        self, lease: Lease, owner: str, entry: Entry, *, retention_days: int, max_bytes: int
    ) -> Written | None:
        """None if the text would grow past `max_bytes`."""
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
        return None if answer == "full" else Written(_EPOCH + timedelta(answer["day"]), answer["lines"])

    def long_term(self, owner: str, max_bytes: int | None = None) -> str:
        return self._read(f"{owner}|{_LONG_TERM}", max_bytes)

    def log(self, owner: str, day: date) -> str:
        return self._read(f"{owner}|{(day - _EPOCH).days}", None)

    def days(self, owner: str, retention_days: int) -> tuple[date, Sequence[date]]:
        """Today, and the days within the retention that have a log."""
        args = {"owner": owner, "retention_days": retention_days}
        reply = self._connection.script("memory_days", args)
        return _EPOCH + timedelta(reply.value), [_EPOCH + timedelta(int(day)) for day in reply.entries]

    def _read(self, identity: str, max_bytes: int | None) -> str:
        name, last = keys.key("memory", identity), max_bytes - 1 if max_bytes else -1
        data = self._connection.do(lambda: self._connection.redis.getrange(name, 0, last))
        assert isinstance(data, bytes)
        return data.decode(errors="ignore")
