"""Whether a worker is consuming. One read of Redis, with no Celery to import and no worker to wait for."""

import socket
from contextlib import ExitStack

from awp_celery.fleet.embedded.server import EmbeddedServer
from awp_celery.settings import Settings
from awp_celery.store.connection import Connection
from awp_celery.store.presence import Presence, Worker


def consuming(settings: Settings, name: str | None) -> list[Worker]:
    """The consuming workers that have this node name. With no name, it gives all those on this host."""
    workers = _all_consuming(settings)
    host = socket.gethostname()
    if name is None:
        return [worker for worker in workers if worker.host == host]
    node_name = _expanded(name, host)
    return [worker for worker in workers if worker.name == node_name]


def _all_consuming(settings: Settings) -> list[Worker]:
    with ExitStack() as stack:
        if settings.redis_url is None:
            server = EmbeddedServer(settings.home)
            stack.callback(server.leave)
            settings = settings.with_redis(server.url)
        connection = Connection(settings, lambda _: None, patient=False)
        stack.callback(connection.redis.close)
        return Presence(connection).workers()


def _expanded(name: str, host: str) -> str:
    """The node name that `celery worker -n` makes of this name."""
    if "@" not in name:
        name = f"celery@{name}"
    short_host, _, domain = host.partition(".")
    return name.replace("%h", host).replace("%n", short_host).replace("%d", domain)
