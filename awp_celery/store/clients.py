"""Opens redis-py's clients for an address. No client connects before its first command."""

from dataclasses import asdict
from typing import Any

import redis
import redis.asyncio
from redis.backoff import NoBackoff

from awp_celery.store.address import RedisAddress

SOCKET_TIMEOUT_SECONDS = 5
CONNECT_TIMEOUT_SECONDS = 2
# This is short, since each Sentinel that is down delays every new connection by this much.
_SENTINEL_TIMEOUT_SECONDS = 1


def open_redis(address: RedisAddress) -> redis.Redis:
    client: redis.Redis = _open(redis, address)
    return client


def open_async_redis(address: RedisAddress) -> redis.asyncio.Redis:
    client: redis.asyncio.Redis = _open(redis.asyncio, address)
    return client


def blocking_ms(seconds: float) -> int:
    """How long to block a read for a wait of `seconds`: well within the socket's timeout, and never 0 (for ever)."""
    return max(1, round(min(seconds, SOCKET_TIMEOUT_SECONDS / 2) * 1000))


def sentinel_options(address: RedisAddress) -> dict[str, object]:
    """redis-py's keywords for the connections to the Sentinels themselves."""
    return {
        **asdict(address.sentinel_login),
        **_tls(address),
        "socket_timeout": _SENTINEL_TIMEOUT_SECONDS,
        "socket_connect_timeout": _SENTINEL_TIMEOUT_SECONDS,
        "protocol": 2,
    }


def _open(library: Any, address: RedisAddress) -> Any:
    """A client from `library`, which is `redis` or `redis.asyncio`."""
    options = {
        **asdict(address.login),
        **_tls(address),
        "db": address.db,
        "socket_timeout": SOCKET_TIMEOUT_SECONDS,
        "socket_connect_timeout": CONNECT_TIMEOUT_SECONDS,
        "max_connections": 2**31,  # Each thread that needs a connection gets one.
        # One retry replaces a pooled connection that has gone stale.
        "retry": library.retry.Retry(NoBackoff(), 1, (redis.ConnectionError,)),
        "protocol": 2,
    }
    if address.kind == "unix":
        return library.Redis(unix_socket_path=address.socket_path, **options)
    if address.kind == "tcp":
        host, port = address.hosts[0]
        return library.Redis(host=host, port=port, **options)
    sentinels = library.Sentinel(address.hosts, sentinel_kwargs=sentinel_options(address))
    return sentinels.master_for(address.master_name, **options)


def _tls(address: RedisAddress) -> dict[str, object]:
    return {"ssl": True, **address.tls} if address.tls else {}
