"""The user: keeps a number of runs open, and retries those that end unfinished."""

import hashlib
import time
import zlib
from collections import defaultdict
from contextlib import suppress

import redis

from awp_celery import StoreUnavailable
from awp_celery.store.keys import key
from tests.chaos.workflows import kind_of

_OPEN_RUNS = 30
_STALL_SECONDS = 120
_MOST_RETRIES = 6


def fingerprint(handle):
    """A digest of what a user reads of a run."""
    return hashlib.sha256(repr((handle.status(), list(handle.events()))).encode()).hexdigest()


def _is_retried_from_the_archive(run_id):
    """Half of the runs are left to move before each retry."""
    return zlib.crc32(run_id.encode()) % 2 == 0


class Driver:
    def __init__(self, fleet, provider, kinds):
        self._fleet = fleet
        self._provider = provider
        self._kinds = kinds
        self._folders = {name: fleet.write(kind.files) for name, kind in kinds.items()}
        self.retries = defaultdict(int)
        # By run: when its cap was doubled.
        self.cap_raised_at = {}
        # By run: what it read as when it had ended for good, if it was still in Redis then.
        self.fingerprints = {}
        self.restores = 0

    def drive(self, run_ids):
        """Until all have ended for good, or none has for a long time."""
        waiting, opened = run_ids[::-1], []
        progress_at = time.monotonic()
        while (waiting or opened) and time.monotonic() - progress_at < _STALL_SECONDS:
            # While Redis is down, whatever was not done is done on a later round.
            with suppress(StoreUnavailable, redis.ConnectionError):
                while waiting and len(opened) < _OPEN_RUNS:
                    run_id = waiting[-1]
                    self._fleet.client.submit(self._folders[kind_of(run_id)], run_id, run_id=run_id)
                    opened.append(waiting.pop())
                for run_id, status in self._ended_among(opened).items():
                    is_archived = self._is_archived(run_id)
                    if not self._is_worth_a_retry(run_id, status):
                        if not is_archived:
                            self.fingerprints[run_id] = fingerprint(self._fleet.client.get(run_id))
                        opened.remove(run_id)
                    elif is_archived or not _is_retried_from_the_archive(run_id):
                        self._retry(run_id)
                        self.restores += is_archived
                    else:
                        continue
                    progress_at = time.monotonic()
            time.sleep(0.1)

    def wait_for_the_archive(self):
        """Until no ended run is left in Redis, or for a long time."""
        deadline = time.monotonic() + _STALL_SECONDS
        while time.monotonic() < deadline:
            with suppress(redis.ConnectionError):
                if not self._fleet.server.redis.exists(key("ended")):
                    return
            time.sleep(0.1)

    def _is_archived(self, run_id):
        return self._fleet.server.redis.hexists(key("run", run_id), "archive")

    def _ended_among(self, run_ids):
        """Their statuses. Listing every run ten times a second would take the CPU from the workers."""
        pipeline = self._fleet.server.redis.pipeline(transaction=False)
        for run_id in run_ids:
            pipeline.hmget(key("run", run_id), "ended", "status")
        rows = zip(run_ids, pipeline.execute(), strict=True)
        return {run_id: status.decode() for run_id, (ended, status) in rows if ended}

    def _is_worth_a_retry(self, run_id, status):
        is_built_to_fail = self._kinds[kind_of(run_id)].meets is not None
        most = 1 if is_built_to_fail else _MOST_RETRIES
        return status != "complete" and self.retries[run_id] < most

    def _retry(self, run_id):
        self._provider.top_up(run_id)
        cap = self._kinds[kind_of(run_id)].cap
        if cap:
            self.cap_raised_at.setdefault(run_id, time.time())
        self._fleet.client.get(run_id).retry(max_tokens=2 * cap if cap else None)
        self.retries[run_id] += 1
