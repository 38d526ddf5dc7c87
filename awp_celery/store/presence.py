"""Which workers are consuming, and from which queues."""

import json
from dataclasses import asdict, dataclass

from awp_celery.store.connection import Connection


@dataclass(frozen=True, slots=True)
class Worker:
    name: str  # Celery's node name, which need not be unique
    queues: list[str]
    pool: str
    slots: int
    version: str
    host: str = ""
    seen_ms: int = 0  # by Redis's clock


class Presence:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def announce(self, process_id: str, worker: Worker | None) -> None:
        """It holds for one lease time. None withdraws it."""
        self._connection.script("announce_worker", {"id": process_id, "worker": worker and asdict(worker)})

    def workers(self) -> list[Worker]:
        entries = map(json.loads, self._connection.script("list_workers", {}).entries)
        known = Worker.__dataclass_fields__  # a newer worker may tell more
        told = ({**entry["worker"], "seen_ms": entry["seen_ms"]} for entry in entries)
        found = [Worker(**{name: each[name] for name in known if name in each}) for each in told]
        return sorted(found, key=lambda worker: worker.name)

    def served_queues(self) -> set[str]:
        return {queue for worker in self.workers() for queue in worker.queues}
