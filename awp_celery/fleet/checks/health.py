"""Whether a worker is consuming. One read of Redis, with no Celery to import and no worker to wait for."""

import socket
from contextlib import ExitStack

from awp_celery.fleet.embedded.server import EmbeddedServer
from awp_celery.settings import Settings
from awp_celery.store.connection import Connection
from awp_celery.store.presence import Presence, Worker


def consuming(settings: Settings, name: str | None) -> list[Worker]:
    """The workers with this node name, or with none given, those on this host."""
    with ExitStack() as stack:
        if settings.redis_url is None:
            server = EmbeddedServer(settings.home)
            stack.callback(server.leave)
            settings = settings.with_redis(server.url)
        connection = Connection(settings, lambda _: None, patient=False)
        stack.callback(connection.redis.close)
        workers = Presence(connection).workers()
    host = socket.gethostname()
    if name is None:
        return [worker for worker in workers if worker.host == host]
    # As `celery worker -n` reads it.
    full = (
        (name if "@" in name else f"celery@{name}").replace("%h", host).replace("%n", host.partition(".")[0])
    )
    return [worker for worker in workers if worker.name == full.replace("%d", host.partition(".")[2])]
