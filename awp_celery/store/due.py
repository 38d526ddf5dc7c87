"""The due index, which lists everything that needs attention at a known time. The reaper sweeps it."""

from dataclasses import dataclass, field

from awp_celery.store.connection import Connection

_BATCH = 200


@dataclass(slots=True)
class Swept:
    """What a sweep leaves for its caller to do. It has handled timers and expired leases itself."""

    # How soon something is next due, if anything is.
    next_seconds: float | None
    runs_to_advance: list[str] = field(default_factory=list)
    # The runs that are due, and that only a later release can read.
    newer_runs: list[str] = field(default_factory=list)
    # By queue: steps that nobody has claimed for a while. Their task messages are either lost or behind many others.
    unclaimed: dict[str, list[str]] = field(default_factory=dict)


class Due:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def sweep(self, lifeline: str | None = None) -> Swept:
        """Only a caller that names its own open lifeline takes the leases of dead processes early."""
        reply = self._connection.script("sweep_due", {"count": _BATCH, "lifeline": lifeline})
        swept = Swept(next_seconds=None)
        if "next_ms" in reply.value:
            swept.next_seconds = reply.value["next_ms"] / 1000
        for what, subject, queue in reply.rows(3):
            if what == b"unclaimed":
                swept.unclaimed.setdefault(queue.decode(), []).append(subject.decode())
            elif what == b"advance":
                swept.runs_to_advance.append(subject.decode())
            else:
                swept.newer_runs.append(subject.decode())
        return swept

    def resend(self, entries: list[str]) -> None:
        """Send these unclaimed steps again. The caller has found their queue empty."""
        self._connection.script("resend_steps", {"entries": entries})
