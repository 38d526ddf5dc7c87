"""Connects to Redis and runs our scripts, outlasting an outage or reporting it."""

import hashlib
import json
import logging
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from awp_celery.engine.events import FORMAT, Json, Seat
from awp_celery.errors import InvalidInput, StoreUnavailable
from awp_celery.settings import Settings
from awp_celery.store import keys

log = logging.getLogger(__name__)
T = TypeVar("T")

SOCKET_TIMEOUT_SECONDS = 5
# Larger payloads go to a blob, which keeps the log and the journal quick to scan.
_INLINE_BYTES = 8192
_TEMPORARY_REFUSALS = ("BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY")


@dataclass(frozen=True, slots=True)
class Message:
    """What the broker needs to deliver a step: ids only."""

    run: str
    step: str | None  # None starts or advances the run
    queue: str
    workflow: str
    role: str
    seat: Seat | None = None
    # The run's own queue, where the step goes to another.
    home: str | None = None


@dataclass(frozen=True, slots=True)
class ScriptReply:
    value: Any
    messages: list[Message]
    entries: list[bytes]


def encode(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


class Payloads:
    """JSON objects for one script call. Each travels as its own text, or as the digest of a blob."""

    def __init__(self, blobs: Mapping[str, bytes] | None = None) -> None:
        """`blobs` are contents by digest, to be stored by the same call."""
        self.blobs: list[str | bytes] = [part for pair in (blobs or {}).items() for part in pair]

    def add(self, value: Mapping[str, Any]) -> str:
        text = encode(value)
        if len(text) <= _INLINE_BYTES:
            return text
        digest = hashlib.sha256(text.encode()).hexdigest()
        self.blobs += [digest, text]
        return digest


class Connection:
    def __init__(
        self, settings: Settings, publish: Callable[[Sequence[Message]], None], *, patient: bool
    ) -> None:
        """A `patient` connection, as workers have, waits for Redis to come back. Any other raises."""
        assert settings.redis_url is not None
        url = settings.redis_url.get_secret_value()
        self.redis = open_redis(url)
        self.address = _without_password(url)
        self.publish = publish
        self._patient = patient
        self._constants = (
            f"local FORMAT, LEASE_MS, REPAIR_MS = {FORMAT}, "
            f"{round(settings.lease_seconds * 1000)}, {round(settings.repair_seconds * 1000)}"
        )
        self._scripts: dict[str, Any] = {}

    def do(self, command: Callable[[], T]) -> T:
        """Run commands that are safe to repeat, as all of ours are."""
        pause = 0.0
        while True:
            try:
                return command()
            except redis.RedisError as error:
                if not _is_outage(error):
                    raise
                if not self._patient:
                    raise StoreUnavailable(self._explain(error)) from None
                if not pause:
                    log.warning("%s Waiting for it.", self._explain(error))
            pause = min(0.5, pause + 0.05)
            time.sleep(pause)

    def script(
        self, name: str, args: Json, payloads: Payloads | None = None, *, publish: bool = True
    ) -> ScriptReply:
        if name not in self._scripts:
            self._scripts[name] = self.redis.register_script(f"{self._constants}\n{_source(name)}")
        argv: list[str | bytes] = [encode({each: value for each, value in args.items() if value is not None})]
        argv += payloads.blobs if payloads else []
        value, outbox, entries = self.do(lambda: self._scripts[name](args=argv))
        reply = ScriptReply(json.loads(value), [Message(**json.loads(each)) for each in outbox], entries)
        if publish and reply.messages:
            self.publish(reply.messages)
        return reply

    def _explain(self, error: redis.RedisError) -> str:
        if isinstance(error, redis.AuthenticationError):
            return f"Redis at {self.address} refused the password. Correct it in AWP_REDIS_URL."
        if isinstance(error, redis.OutOfMemoryError) or "OOM" in str(error):
            return f"Redis at {self.address} is full and takes no writes. Raise its maxmemory, or free some."
        return (
            f"Redis at {self.address} is not available ({str(error).rstrip('.')}). "
            "Check that it runs and that AWP_REDIS_URL is right."
        )


def _is_outage(error: redis.RedisError) -> bool:
    kinds = (redis.ConnectionError, redis.TimeoutError, redis.OutOfMemoryError, redis.ReadOnlyError)
    return isinstance(error, kinds) or any(word in str(error).split() for word in _TEMPORARY_REFUSALS)


def open_redis(url: str) -> redis.Redis:
    """Checks the URL, and does not connect yet."""
    try:
        parts = urlsplit(url)
        if parts.netloc and "@" in parts.path + parts.fragment + parts.query.partition("=")[0]:
            raise ValueError("part of the password would be taken for the host")
        client = redis.Redis.from_url(
            url.replace("redis+socket://", "unix://").replace("virtual_host=", "db="),
            socket_timeout=SOCKET_TIMEOUT_SECONDS,
            socket_connect_timeout=2,
            max_connections=2**31,  # one for each thread that needs it
            retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),  # replaces a pooled connection gone stale
            protocol=2,
        )
        pool = client.connection_pool
        pool.connection_class(**pool.connection_kwargs)  # refuses an unknown option
    except (TypeError, ValueError):  # neither the error nor the URL is shown: both may hold the password
        raise InvalidInput(
            "AWP_REDIS_URL is not usable. It looks like redis://:password@localhost:6379/0, or starts with "
            "rediss:// or unix://. Check its options, and write / # ? in a password as %2F %23 %3F."
        ) from None
    return client


def _without_password(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{(parts.netloc + parts.path).rpartition('@')[2]}"


@cache
def _source(name: str) -> str:
    folder = files(__package__) / "lua"
    body = (folder / f"{name}.lua").read_text()
    included = re.match(r"--include (.*)", body)
    libraries = ["base", *(included[1].replace("steps", "tallies passes steps").split() if included else [])]
    return "\n".join(
        [keys.lua_table(), *((folder / "lib" / f"{each}.lua").read_text() for each in libraries), body]
    )
