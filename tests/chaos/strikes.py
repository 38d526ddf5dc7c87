"""Keeps the workers running, and harms them, their links and Redis at random."""

import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.chaos.links import Link
from tests.support.processes import until

LEASE_SECONDS = 2
_WORKERS = (("threads", 40), ("threads", 40), ("prefork", 6))
_SECONDS_TO_DRAIN = 60


class Strikes:
    def __init__(self, fleet, seed):
        self._fleet = fleet
        self._random = random.Random(seed)
        self._links = [Link(fleet.server.port) for _ in _WORKERS]
        self._workers = [self._start(place) for place in range(len(_WORKERS))]
        self._told_to_stop = []
        self._calm = threading.Event()
        self.counts = Counter()

    @contextmanager
    def raging(self):
        """Strikes until the block ends. A thread does it, so that runs are submitted and retried meanwhile."""
        with ThreadPoolExecutor(1) as pool:
            striking = pool.submit(self._strike_until_calm)
            try:
                yield
            finally:
                self._calm.set()
            striking.result()
        self.counts["exited"] += sum(not _is_running(worker) for worker in self._workers)
        self._count_undrained()
        for link in self._links:
            link.close()

    def _strike_until_calm(self):
        weights = {self._kill_worker: 50, self._cut_link: 30, self._kill_redis: 15, self._restart_all: 5}
        while not self._calm.wait(self._random.uniform(1, 3)):
            [strike] = self._random.choices(list(weights), list(weights.values()))
            strike()

    def _kill_worker(self):
        place = self._random.randrange(len(_WORKERS))
        self.counts["killed" if _is_running(self._workers[place]) else "exited"] += 1
        self._workers[place].kill()
        self._workers[place] = self._start(place)

    def _kill_redis(self):
        self.counts["redis"] += 1
        self._fleet.server.kill()
        time.sleep(self._random.uniform(0, 2 * LEASE_SECONDS))
        self._fleet.server.start()

    def _cut_link(self):
        """Often for longer than a lease, so that a living worker's steps are taken over."""
        self.counts["links"] += 1
        link = self._random.choice(self._links)
        cut_for = self._random.choice([link.break_for, link.silence_for])
        cut_for(self._random.uniform(0, 4 * LEASE_SECONDS))

    def _restart_all(self):
        """As an upgrade does: start a new worker, then send SIGTERM to an old one's main process."""
        self.counts["restarts"] += 1
        for place, old in enumerate(self._workers):
            new = self._workers[place] = self._start(place)
            _wait_until_started(new)
            if not _is_running(old):
                self.counts["exited"] += 1
                continue
            os.kill(old.pid, signal.SIGTERM)
            self._told_to_stop.append(old)

    def _count_undrained(self):
        deadline = time.monotonic() + _SECONDS_TO_DRAIN
        for worker in self._told_to_stop:
            worker.process.wait(max(0, deadline - time.monotonic()))
            self.counts["undrained"] += _is_running(worker)

    def _start(self, place):
        pool, slots = _WORKERS[place]
        through_link = {"AWP_REDIS_URL": self._links[place].url}
        return self._fleet.add_worker("-P", pool, "-c", str(slots), env=through_link)


def _is_running(worker):
    return worker.process.exit_code() is None


def _wait_until_started(worker):
    until(lambda: " ready." in worker.log or not _is_running(worker), "a new worker", timeout=120)
