"""The keys that the broker keeps: how long its queues are, and what it leaves behind of an embedded command."""

from collections.abc import Collection, Iterable
from itertools import islice
from typing import cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key

# Celery's `control_exchange`: ours, and that of an earlier release and of most other apps.
CONTROL_CHANNEL = "awp_celery"
DEFAULT_CONTROL_CHANNEL = "celery"

_BINDINGS = "_kombu.binding*."
_CONTROL = f"_kombu.binding.{CONTROL_CHANNEL}.pidbox"
# kombu keeps a list for each priority.
_PRIORITY_SUFFIXES = ("", *(f"\x06\x16{priority}" for priority in range(1, 10)))
_SCAN_BATCH = 5000


def forget_private_queues(connection: Connection, prefix: str, workers: Collection[str]) -> None:
    """Remove what is known of the queues whose names start with `prefix`, and these workers' bindings for control.

    Other commands' queues may be in use, and lose nothing: tasks are routed by name, not by binding.
    """
    server = connection.redis

    def forget() -> None:
        for name in server.scan_iter(f"{_BINDINGS}{prefix}*", count=_SCAN_BATCH):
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


def queue_depths(connection: Connection, also: Iterable[str]) -> dict[str, int]:
    """How many task messages are in each queue that a step was ever sent to, and in each of `also`."""

    def fetch() -> dict[str, int]:
        server = connection.redis
        used = cast(set[bytes], server.smembers(key("queues")))
        queues = sorted({*also, *(name.decode() for name in used)})
        pipeline = server.pipeline(transaction=False)
        for queue in queues:
            for suffix in _PRIORITY_SUFFIXES:
                pipeline.llen(queue + suffix)
        lengths = iter(pipeline.execute())
        return {queue: sum(islice(lengths, len(_PRIORITY_SUFFIXES))) for queue in queues}

    return connection.do(fetch)
