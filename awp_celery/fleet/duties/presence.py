"""Tells the fleet that this worker is consuming, for as long as it really is."""

import secrets
import socket
import time
from importlib.metadata import version
from typing import Any, NamedTuple

from celery import Celery, bootsteps

from awp_celery.fleet.celery_app.pools import pool_name
from awp_celery.fleet.duties.draining import Draining
from awp_celery.settings import Settings
from awp_celery.store.presence import Presence, Worker

_REFRESHES_PER_LEASE = 5


class _Sighting(NamedTuple):
    """What the consumer loop last saw of itself."""

    # This makes each sighting differ from the one before, so that each is copied to Redis once.
    at: float
    # This is None if the worker is not consuming.
    worker: Worker | None


_ABSENT = _Sighting(0, None)


class Beacon:
    """Keeps this worker's presence record in Redis fresh.

    The consumer loop records that it is alive, and the reaper copies that record to Redis. So a consumer that is
    stuck or disconnected goes quiet, and one that works never waits for our write.
    """

    def __init__(self, settings: Settings, draining: Draining) -> None:
        self._interval = settings.lease_seconds / _REFRESHES_PER_LEASE
        self._draining = draining
        self._id = secrets.token_hex(8)
        self._version = version("awp-celery")
        self._seen = _ABSENT
        self._told = _ABSENT

    def attach(self, app: Celery) -> None:
        """Have the consumer loop of this app's workers record itself at each interval."""
        beacon = self

        class Watch(bootsteps.StartStopStep):  # type: ignore[misc]
            requires = ("celery.worker.consumer.tasks:Tasks",)
            timer: Any = None

            def start(self, consumer: Any) -> None:
                beacon._look(consumer)
                self.timer = consumer.timer.call_repeatedly(beacon._interval, beacon._look, (consumer,))

            def stop(self, consumer: Any) -> None:
                if self.timer:
                    self.timer.cancel()
                beacon._seen = _Sighting(time.monotonic(), None)

            shutdown = stop

        app.steps["consumer"].add(Watch)

    def refresh(self, presence: Presence) -> None:
        """Copy the latest sighting to Redis, if it is new. A worker that is draining is withdrawn."""
        seen = _ABSENT if self._draining.is_set() else self._seen
        if seen != self._told:
            presence.announce(self._id, seen.worker)
            self._told = seen

    def _look(self, consumer: Any) -> None:
        queues = []
        if consumer.task_consumer:
            queues = sorted(queue.name for queue in consumer.task_consumer.queues)
        worker = Worker(
            name=consumer.hostname,
            queues=queues,
            pool=pool_name(type(consumer.pool)),
            slots=consumer.pool.num_processes,
            version=self._version,
            host=socket.gethostname(),
            channel=consumer.app.conf.control_exchange,
        )
        self._seen = _Sighting(time.monotonic(), worker if queues else None)
