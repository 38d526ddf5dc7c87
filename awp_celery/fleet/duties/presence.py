"""Tells the fleet that this worker is consuming, for as long as it really is."""

import secrets
import socket
import time
from importlib.metadata import version
from typing import Any

from celery import Celery, bootsteps

from awp_celery.fleet.duties.draining import Draining
from awp_celery.settings import Settings
from awp_celery.store.presence import Presence, Worker

_REFRESHES_PER_LEASE = 5


class Beacon:
    """The consumer's own loop takes a look at itself, and the reaper passes each look on.

    So a consumer that is stuck or disconnected goes quiet, and one that works never waits for our write.
    """

    def __init__(self, settings: Settings, draining: Draining) -> None:
        self._interval = settings.lease_seconds / _REFRESHES_PER_LEASE
        self._draining = draining
        self._id = secrets.token_hex(8)
        self._version = version("awp-celery")
        self._seen: tuple[float, Worker | None] = (0, None)
        self._told: tuple[float, Worker | None] = self._seen

    def attach(self, app: Celery) -> None:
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
                beacon._seen = (time.monotonic(), None)

            shutdown = stop

        app.steps["consumer"].add(Watch)

    def refresh(self, presence: Presence) -> None:
        seen = (0.0, None) if self._draining.is_set() else self._seen
        if seen != self._told:
            presence.announce(self._id, seen[1])
            self._told = seen

    def _look(self, consumer: Any) -> None:
        queues = (
            sorted(queue.name for queue in consumer.task_consumer.queues) if consumer.task_consumer else []
        )
        pool = type(consumer.pool).__module__.rpartition(".")[2].replace("thread", "threads")
        worker = Worker(
            consumer.hostname, queues, pool, consumer.pool.num_processes, self._version, socket.gethostname()
        )
        self._seen = (time.monotonic(), worker if queues else None)
