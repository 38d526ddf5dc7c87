"""Waits on a run's log from an event loop."""

import asyncio
from collections.abc import Mapping

import redis

from awp_celery.runlog.events import Event
from awp_celery.store.address import parse_address
from awp_celery.store.clients import blocking_ms, open_async_redis
from awp_celery.store.keys import key

_OUTAGE_PAUSE_SECONDS = 0.1


class Watcher:
    """Waits for events without a thread. Each waiter has a connection of its own."""

    def __init__(self, url: str) -> None:
        self._redis = open_async_redis(parse_address(url))

    async def wait(self, run_id: str, after: Event, seconds: float) -> None:
        """Wait as `Log.wait` does. In an outage it just returns, since the read that follows reports that."""
        await self.wait_for_any({key("log", run_id): f"{after.seq}-0"}, seconds)

    async def wait_for_any(self, positions: Mapping[str, str], seconds: float) -> None:
        """Wait for any of these streams to grow past the id that it is given with."""
        block_ms = blocking_ms(seconds)
        try:
            await self._redis.xread(dict(positions.items()), count=1, block=block_ms)
        except redis.RedisError:
            await asyncio.sleep(min(seconds, _OUTAGE_PAUSE_SECONDS))

    async def close(self) -> None:
        await self._redis.aclose()
