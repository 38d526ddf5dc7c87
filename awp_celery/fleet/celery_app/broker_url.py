"""Our Redis address, as Celery's broker and chord backend want to be told it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict
from urllib.parse import quote

from awp_celery.store.address import RedisAddress
from awp_celery.store.clients import sentinel_options

# A primary whose host has gone closes no connection. By default a consumer would wait a minute on it.
_SILENCE_SECONDS = 3


class TransportOptions(TypedDict, total=False):
    """The options that kombu needs to go through Sentinels. Any other address needs none."""

    master_name: str
    # The keywords of redis-py with which to connect to a Sentinel.
    sentinel_kwargs: Mapping[str, object]
    health_check_interval: int


@dataclass(frozen=True, slots=True, repr=False)
class Broker:
    """How Celery is to connect. It has no repr, because it holds passwords."""

    url: str
    # The `ssl_` keywords of redis-py, or None without TLS.
    tls: dict[str, Any] | None
    transport_options: TransportOptions


def broker_at(address: RedisAddress) -> Broker:
    options: TransportOptions = {}
    if address.kind == "sentinel":
        options = {
            "master_name": address.master_name,
            "sentinel_kwargs": sentinel_options(address),
            "health_check_interval": _SILENCE_SECONDS,
        }
    return Broker(_url(address), dict(address.tls) or None, options)


def _url(address: RedisAddress) -> str:
    user = quote(address.login.username or "", safe="")
    password = quote(address.login.password or "", safe="")
    login = f"{user}:{password}@" if user or password else ""
    if address.kind == "unix":
        return f"redis+socket://{login}{quote(address.socket_path)}?virtual_host={address.db}"
    # Celery takes a list of Sentinels as whole URLs, joined by semicolons.
    urls = []
    for host, port in address.hosts:
        bracketed = f"[{host}]" if ":" in host else host
        urls.append(f"{_scheme(address)}://{login}{bracketed}:{port}/{address.db}")
    return ";".join(urls)


def _scheme(address: RedisAddress) -> str:
    if address.kind == "sentinel":
        return "sentinel"
    return "rediss" if address.tls else "redis"
