"""Our Redis address, as Celery's broker and chord backend want to be told it."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from awp_celery.store.address import Address
from awp_celery.store.clients import sentinel_options

# A primary whose host has gone closes no connection. By default a consumer would wait a minute on it.
_SILENCE_SECONDS = 3


@dataclass(frozen=True, slots=True, repr=False)
class Broker:
    url: str
    tls: dict[str, Any] | None
    transport_options: dict[str, Any]


def broker_at(address: Address) -> Broker:
    options: dict[str, Any] = {}
    if address.kind == "sentinel":
        options = {"master_name": address.master_name, "sentinel_kwargs": sentinel_options(address)}
        options["health_check_interval"] = _SILENCE_SECONDS
    return Broker(_url(address), dict(address.tls) or None, options)


def _url(address: Address) -> str:
    user, password = (quote(part or "", safe="") for part in (address.login.username, address.login.password))
    login = f"{user}:{password}@" if user or password else ""
    if address.kind == "unix":
        return f"redis+socket://{login}{quote(address.socket_path)}?virtual_host={address.db}"
    scheme = "sentinel" if address.kind == "sentinel" else "rediss" if address.tls else "redis"
    places = (f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in address.hosts)
    return ";".join(f"{scheme}://{login}{place}/{address.db}" for place in places)
