"""Which workers are consuming, and from which queues."""

import json
from dataclasses import asdict, dataclass

from awp_celery.store.connection import Connection


@dataclass(frozen=True, slots=True)
class Worker:
    """What a Celery worker says of itself."""

    # This is Celery's node name, which need not be unique.
    name: str
    queues: list[str]
    pool: str
    slots: int
    version: str
    host: str = ""
    # When it last announced itself, by Redis's clock.
    seen_ms: int = 0
    # The channel on which it hears remote control. An earlier release does not say.
    channel: str | None = None


class Presence:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def announce(self, process_id: str, worker: Worker | None) -> None:
        """List a worker for as long as a lease lasts. With None, take it off the list."""
        told = asdict(worker) if worker else None
        self._connection.script("announce_worker", {"id": process_id, "worker": told})

    def workers(self) -> list[Worker]:
        entries = self._connection.script("list_workers", {}).entries
        return sorted(map(_worker, entries), key=lambda worker: worker.name)

    def now_ms(self) -> int:
        """The time by Redis's clock."""
        seconds, microseconds = self._connection.do(self._connection.redis.time)
        return seconds * 1000 + microseconds // 1000

    def served_queues(self) -> set[str]:
        served: set[str] = set()
        for worker in self.workers():
            served.update(worker.queues)
        return served


def _worker(entry: bytes) -> Worker:
    stored = json.loads(entry)
    told = {**stored["worker"], "seen_ms": stored["seen_ms"]}
    # A worker of a later release may tell more than we know of.
    known = {name: value for name, value in told.items() if name in Worker.__dataclass_fields__}
    return Worker(**known)
