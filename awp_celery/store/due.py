"""The due index: everything that needs attention at a known time."""

from dataclasses import dataclass, field

from awp_celery.store.connection import Connection

_BATCH = 200


@dataclass(slots=True)
class Swept:
    """What is left for the caller. Timers and expired leases have been handled."""

    next_seconds: float | None
    runs_to_advance: list[str] = field(default_factory=list)
    newer_runs: list[str] = field(default_factory=list)
    # By queue: steps that nobody has claimed for a while. Their messages are either lost or in a backlog.
    unclaimed: dict[str, list[str]] = field(default_factory=dict)


class Due:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def sweep(self) -> Swept:
        reply = self._connection.script("sweep_due", {"count": _BATCH})
        swept = Swept(reply.value["next_ms"] / 1000 if "next_ms" in reply.value else None)
        found = [entry.decode() for entry in reply.entries]
        for what, subject, queue in zip(found[::3], found[1::3], found[2::3], strict=True):
            if what == "unclaimed":
                swept.unclaimed.setdefault(queue, []).append(subject)
            else:
                (swept.runs_to_advance if what == "advance" else swept.newer_runs).append(subject)
        return swept

    def resend(self, entries: list[str]) -> None:
        self._connection.script("resend_steps", {"entries": entries})
