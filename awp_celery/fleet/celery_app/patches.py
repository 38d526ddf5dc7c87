"""Changes to the private parts of Celery and kombu. pyproject.toml bounds both to 5.7.

tests/faults/test_patches.py shows that each is still needed. `channel.py` also overrides a private method.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from celery import Celery
from kombu.transport import virtual
from kombu.transport.redis import Channel, QoS, SentinelChannel, Transport
from redis import OutOfMemoryError

from awp_celery.fleet.celery_app import flags


@cache
def survive_redis_restart() -> None:
    """Let a channel remember its address, or a worker with unacknowledged task messages exits when Redis restarts.

    That happens if it also has a free slot. It puts the task messages back through a channel that has been detached
    from its connection, and so has no address.
    """
    look_up = Channel._connparams

    def last_known_address(channel: Channel, asynchronous: bool = False) -> dict[str, Any]:
        if _is_detached(channel):
            return dict(channel._awp_address)
        address: dict[str, Any] = look_up(channel, asynchronous)
        if not asynchronous:
            channel._awp_address = dict(address)
        return address

    Channel._connparams = last_known_address
    find_primary = SentinelChannel._sentinel_managed_pool

    def last_known_sentinels(channel: SentinelChannel, asynchronous: bool = False) -> Any:
        if _is_detached(channel):
            return channel._awp_pool  # It asks the Sentinels again when it connects.
        pool = find_primary(channel, asynchronous)
        if not asynchronous:
            channel._awp_pool = pool
        return pool

    SentinelChannel._sentinel_managed_pool = last_known_sentinels


def _is_detached(channel: Channel) -> bool:
    return channel.connection is None or channel.connection.client is None


@cache
def survive_full_redis() -> None:
    """Keep a worker alive when Redis refuses kombu's own writes. Else it exits, and drops the replies that it holds.

    kombu keeps a copy of a message in Redis until that is acknowledged. While Redis is full it does without: a
    message that it has taken is worked on, and a copy that it cannot remove comes again later. If anything else is
    refused, such as declaring a queue at the start, the worker connects again until there is room.
    """
    append, ack, restore_visible = QoS.append, QoS.ack, QoS.restore_visible

    def append_if_room(qos: QoS, message: Any, tag: str) -> None:
        try:
            append(qos, message, tag)
        except OutOfMemoryError:
            virtual.QoS.append(qos, message, tag)

    def ack_if_room(qos: QoS, tag: str) -> None:
        try:
            ack(qos, tag)
        except OutOfMemoryError:
            virtual.QoS.ack(qos, tag)

    def restore_if_room(qos: QoS, *args: Any, **options: Any) -> None:
        with suppress(OutOfMemoryError):
            restore_visible(qos, *args, **options)

    QoS.append, QoS.ack, QoS.restore_visible = append_if_room, ack_if_room, restore_if_room
    Transport.connection_errors += (OutOfMemoryError,)


@cache
def skip_ack_bookkeeping() -> None:
    """Stop kombu from copying our task messages back to Redis until they are acknowledged, at two trips for each.

    The due index already brings back a step or an advance whose worker dies. Other tasks keep the copy.
    """
    append_with_copy = QoS.append
    ack_with_copy = QoS.ack

    def is_repaired(message: Any) -> bool:
        return message is not None and message.headers.get("task") in ("awp.step", "awp.coordinate")

    def append(qos: QoS, message: Any, tag: str) -> None:
        if is_repaired(message):
            virtual.QoS.append(qos, message, tag)
        else:
            append_with_copy(qos, message, tag)

    def ack(qos: QoS, tag: str) -> None:
        if is_repaired(qos._delivered.get(tag)):
            virtual.QoS.ack(qos, tag)
        else:
            ack_with_copy(qos, tag)

    QoS.append = append
    QoS.ack = ack


def asks_for_prefork(argv: Sequence[str]) -> bool:
    """Whether the command line chooses the prefork pool.

    Celery takes `--pool prefork` for no choice at all, and would let our default pool override it.
    """
    return flags.pool_named_in(argv) in ("prefork", "processes")


def skip_mingle_and_gossip(app: Celery) -> None:
    """Start this app's workers without mingle and gossip, which have flags but no settings.

    They cost a second at each connect, and traffic between all workers.
    """
    worker = app.Worker

    class QuietWorker(worker):  # type: ignore[misc, valid-type]
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(*args, **{**options, "without_mingle": True, "without_gossip": True})

    app.Worker = QuietWorker


def has_chosen_queues(app: Celery) -> bool:
    """Whether the worker was started with `-Q`, which Celery keeps no public record of."""
    return app.amqp.queues._consume_from is not None
