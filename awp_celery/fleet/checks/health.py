"""Whether a worker is consuming. It only reads Redis, with no Celery to import and no worker to wait for."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from awp_celery.errors import StoreUnavailable
from awp_celery.fleet.embedded.server import EmbeddedServer
from awp_celery.settings import Settings
from awp_celery.store.connection import FULL_REMEDY, Connection
from awp_celery.store.presence import Presence, Worker
from awp_celery.store.room import room_left


def consuming(settings: Settings, name: str | None) -> list[Worker]:
    """The consuming workers that have this node name. With no name, it gives all those on this host.

    Raises StoreUnavailable if Redis cannot say, since a restart would then only drop the replies that a worker holds.
    """
    with _connected(settings) as connection:
        found = _chosen(Presence(connection).workers(), name)
        if not found and room_left(connection) == "full":
            raise StoreUnavailable(
                f"Redis at {connection.address} is full, so a worker that waits for room may not show. "
                "Do not restart it.",
                remedy=FULL_REMEDY,
            )
        return found


def _chosen(workers: list[Worker], name: str | None) -> list[Worker]:
    host = socket.gethostname()
    if name is None:
        return [worker for worker in workers if worker.host == host]
    node_name = _expanded(name, host)
    return [worker for worker in workers if worker.name == node_name]


@contextmanager
def _connected(settings: Settings) -> Iterator[Connection]:
    with ExitStack() as stack:
        if settings.redis_url is None:
            server = EmbeddedServer(settings.home)
            stack.callback(server.leave)
            settings = settings.with_redis(server.url)
        connection = Connection(settings, lambda _: None, patient=False)
        stack.callback(connection.redis.close)
        yield connection


def _expanded(name: str, host: str) -> str:
    """The node name that `celery worker -n` makes of this name."""
    if "@" not in name:
        name = f"celery@{name}"
    short_host, _, domain = host.partition(".")
    return name.replace("%h", host).replace("%n", short_host).replace("%d", domain)
