"""What the broker keeps for an embedded command's private queue and workers, and never removes itself."""

from collections.abc import Collection
from typing import cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key

_BINDINGS = "_kombu.binding*."
_CONTROL = "_kombu.binding.celery.pidbox"


def forget_private_queues(connection: Connection, prefix: str, workers: Collection[str]) -> None:
    """Other commands' queues may be in use, and lose nothing: tasks are routed by name, not by binding."""
    server = connection.redis

    def forget() -> None:
        for name in server.scan_iter(f"{_BINDINGS}{prefix}*", count=5000):
            server.delete(name)
        for lane in cast(list[bytes], server.hkeys(key("claimed"))):
            if lane.decode().startswith(prefix):
                server.hdel(key("claimed"), lane.decode())
        for queue in server.sscan_iter(key("queues"), f"{prefix}*"):
            server.srem(key("queues"), queue)
        for worker in workers:
            for binding in server.sscan_iter(_CONTROL, f"*{worker}@*"):
                server.srem(_CONTROL, binding)

    connection.do(forget)
