"""Waits on a run's log from an event loop."""

import asyncio

import redis

from awp_celery.runlog.events import Event
from awp_celery.store.address import parse_address
from awp_celery.store.clients import SOCKET_TIMEOUT_SECONDS, open_async_redis
from awp_celery.store.keys import key


class Watcher:
    """Each waiter has a connection, and no thread."""

    def __init__(self, url: str) -> None:
        self._redis = open_async_redis(parse_address(url))

    async def wait(self, run_id: str, after: Event, seconds: float) -> None:
        """As `Log.wait`. After an outage it just returns, since the read that follows reports it."""
        block_ms = max(1, round(min(seconds, SOCKET_TIMEOUT_SECONDS / 2) * 1000))
        try:
            await self._redis.xread({key("log", run_id): f"{after.seq}-0"}, count=1, block=block_ms)
        except redis.RedisError:
            await asyncio.sleep(min(seconds, 0.1))

    async def close(self) -> None:
        await self._redis.aclose()
