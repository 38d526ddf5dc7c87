"""The store as a whole, which is what a client or a worker opens."""

import redis

from awp_celery.settings import Settings
from awp_celery.store.artifacts import Artifacts
from awp_celery.store.board import Board
from awp_celery.store.bundles import Bundles
from awp_celery.store.children import Children
from awp_celery.store.connection import Connection, Publish
from awp_celery.store.curated import Curated
from awp_celery.store.due import Due
from awp_celery.store.generated import Generated
from awp_celery.store.inboxes import Inboxes
from awp_celery.store.journal import Journal
from awp_celery.store.leases import Leases
from awp_celery.store.ledger import Ledger
from awp_celery.store.listing import Listing
from awp_celery.store.live_sending import LiveSender
from awp_celery.store.log import Log
from awp_celery.store.memory import Memories
from awp_celery.store.presence import Presence
from awp_celery.store.revoking import Revoking
from awp_celery.store.spend import Spend
from awp_celery.store.tallies import Tallies
from awp_celery.store.teams import Teams
from awp_celery.store.throttles import Throttles
from awp_celery.store.tokens import Tokens
from awp_celery.store.waits import Waits
from awp_celery.store.wakeups import Wakeups
from awp_celery.store.webhooks import Webhooks


class Store:
    """The parts of the store, one in each attribute, on one connection."""

    def __init__(self, settings: Settings, publish: Publish, *, patient: bool) -> None:
        connection = Connection(settings, publish, patient=patient)
        self.connection = connection
        self.bundles = Bundles(connection)
        self.log = Log(connection)
        self.listing = Listing(connection)
        self.leases = Leases(connection)
        self.revoking = Revoking(connection)
        self.journal = Journal(connection)
        self.live = LiveSender(connection)
        self.generated = Generated(connection)
        self.children = Children(connection)
        self.wakeups = Wakeups(connection)
        self.waits = Waits(connection)
        self.teams = Teams(connection)
        self.inboxes = Inboxes(connection)
        self.ledger = Ledger(connection)
        self.throttles = Throttles(connection)
        self.presence = Presence(connection)
        self.tallies = Tallies(connection)
        self.spend = Spend(connection)
        self.webhooks = Webhooks(connection)
        self.tokens = Tokens(connection)
        self.due = Due(connection)
        self.memories = Memories(connection)
        self.board = Board(connection)
        self.curated = Curated(connection)
        self.artifacts = Artifacts(connection)

    def durability_problems(self) -> list[str]:
        """A sentence for each server setting under which Redis may forget runs."""
        try:
            # INFO works even where CONFIG is turned off.
            info = self.connection.do(self.connection.redis.info)
        except redis.ResponseError:
            return ["Redis refuses INFO, so check by hand that it has appendonly yes and noeviction."]
        problems = []
        if not info.get("aof_enabled"):
            problems.append(
                "Redis has AOF off, so a restart forgets runs and repeats calls. Set `appendonly yes`."
            )
        policy = info.get("maxmemory_policy", "noeviction")
        if policy != "noeviction":
            problems.append(f"Redis may evict runs under {policy}. Set `maxmemory-policy noeviction`.")
        return problems

    def close(self) -> None:
        self.connection.redis.close()
