"""A watcher's side of live text. Reading is what keeps a run watched, so a watcher that vanishes leaves nothing."""

import json

from awp_celery.runlog.live import Audience, LiveText, Piece
from awp_celery.store.clients import blocking_ms
from awp_celery.store.connection import Connection
from awp_celery.store.keys import key

# A watcher pauses for this long between reads, or a busy run's events would keep it spinning.
GATHERING_SECONDS = 0.02


class LiveReader:
    """One watcher's place in the live text of a run and of those below it."""

    def __init__(self, connection: Connection, run_id: str) -> None:
        self._connection = connection
        self._run_id = run_id
        self._audience = Audience()
        self._after: str | None = None
        # The streams in which there is no news until they grow, each with the id of its last entry.
        self.positions: dict[str, str] = {}
        # Is set once the run has ended or been deleted, and all its text has been read.
        self.is_over = False

    def read(self) -> list[LiveText]:
        """The news since the last read."""
        audience = self._audience
        leases = audience.open_leases()
        args = {"run": self._run_id, "after": self._after, "anew": audience.has_gap, "leases": leases}
        reply = self._connection.script("read_live", args)
        found = reply.value
        if found == "unknown":
            self.is_over = True
            return audience.take([], [token for _, _, token in leases])
        self._after = found["after"]
        self.positions = {
            key("live", found["root"]): found["after"],
            key("log", self._run_id): f"{found['seq']}-0",
        }
        news = audience.take([Piece(**json.loads(entry)) for entry in reply.entries], found["lost"])
        if found["ended"]:
            self.is_over = True
            news += audience.take([], [token for _, _, token in audience.open_leases()])
        return news

    def wait(self) -> None:
        """Wait until there may be news, and never so long that the watch runs out."""
        redis = self._connection.redis
        block_ms = blocking_ms(float("inf"))
        self._connection.do(lambda: redis.xread(dict(self.positions.items()), count=1, block=block_ms))
