"""Connects to Redis and runs our scripts, outlasting an outage or reporting it."""

import hashlib
import json
import logging
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import redis
from redis.exceptions import NoPermissionError
from redis.sentinel import MasterNotFoundError

from awp_celery.errors import StoreUnavailable
from awp_celery.json_object import Json
from awp_celery.runlog.events import FORMAT, Seat
from awp_celery.settings import Settings
from awp_celery.store.address import parse_address
from awp_celery.store.clients import open_redis
from awp_celery.store.scripts import Scripts

log = logging.getLogger(__name__)
T = TypeVar("T")

# Larger payloads go to a blob, which keeps the log and the journal quick to scan.
_INLINE_BYTES = 8192
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False)
_TEMPORARY_REFUSALS = ("BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY")
# A Sentinel takes 30 s to call a primary down, unless it is told otherwise.
_FAILOVER_SECONDS = 45
_REFUSED_IN_SCRIPT = re.compile("ACL failure in script|user executing the script can't")
_NO_SUCH_DATABASE = "DB index is out of range"
ACL_RULES = "~* &* +@all -@dangerous +info"


@dataclass(frozen=True, slots=True)
class TaskMessage:
    """What the broker needs to deliver a step: ids only."""

    run: str
    step: str | None  # None starts or advances the run
    queue: str
    workflow: str
    role: str
    seat: Seat | None = None
    # The run's own queue, where the step goes to another.
    home: str | None = None
    priority: str = "normal"


@dataclass(frozen=True, slots=True)
class ScriptReply:
    value: Any
    messages: list[TaskMessage]
    entries: list[bytes]


def encode(value: Any) -> str:
    return _ENCODER.encode(value)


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
        self, settings: Settings, publish: Callable[[Sequence[TaskMessage]], None], *, patient: bool
    ) -> None:
        """A `patient` connection, as workers have, waits for Redis to come back. Any other raises."""
        assert settings.redis_url is not None
        address = parse_address(settings.redis_url.get_secret_value())
        self.redis = open_redis(address)
        self.address = address.shown
        self.publish = publish
        self._patient = patient
        self._fails_over = address.kind == "sentinel"
        self._has_answered = False
        self._down_since: float | None = None
        constants = (
            f"local FORMAT, LEASE_MS, REPAIR_MS = {FORMAT}, "
            f"{round(settings.lease_seconds * 1000)}, {round(settings.repair_seconds * 1000)}\n"
            f"local RETENTION_MS, TENANTS = {round(settings.retention_days * 86_400_000)}, {_tenants(settings)}"
        )
        self._scripts = Scripts(self.redis.connection_pool, constants)

    def do(self, command: Callable[[], T]) -> T:
        """Run commands that are safe to repeat, as all of ours are."""
        pause = 0.0
        while True:
            try:
                answer = command()
                self._has_answered, self._down_since = True, None
                return answer
            except redis.RedisError as error:
                if not _is_outage(error):
                    raise
                if not (self._patient or self._may_be_failover(error)):
                    raise self._unavailable(error) from None
                if not pause:
                    log.warning("%s Waiting for it.", self._unavailable(error))
            pause = min(0.5, pause + 0.05)
            time.sleep(pause)

    def script(
        self, name: str, args: Json, payloads: Payloads | None = None, *, publish: bool = True
    ) -> ScriptReply:
        argv: list[str | bytes] = [encode({each: value for each, value in args.items() if value is not None})]
        argv += payloads.blobs if payloads else []
        try:
            value, outbox, entries = self.do(lambda: self._scripts.run(name, argv))
        except redis.ResponseError as error:
            if isinstance(error, NoPermissionError) or _REFUSED_IN_SCRIPT.search(str(error)):
                raise StoreUnavailable(
                    f"Redis at {self.address} does not let this user work ({error}).",
                    remedy=f"Grant it `{ACL_RULES}`.",
                ) from None
            raise
        reply = ScriptReply(json.loads(value), [TaskMessage(**json.loads(each)) for each in outbox], entries)
        if publish and reply.messages:
            self.publish(reply.messages)
        return reply

    def _may_be_failover(self, error: redis.RedisError) -> bool:
        """An address that has never answered is more likely wrong, and is reported at once."""
        now = time.monotonic()
        since = self._down_since = self._down_since or now
        passing = not isinstance(error, (redis.AuthenticationError, redis.OutOfMemoryError))
        return self._fails_over and self._has_answered and passing and now - since < _FAILOVER_SECONDS

    def _unavailable(self, error: redis.RedisError) -> StoreUnavailable:
        """The error to show for an outage: what is wrong, and what to do about it."""
        detail = str(error).rstrip(".")
        if isinstance(error, redis.AuthenticationError):
            cause = f"Redis at {self.address} refused the password, or needs one."
            remedy = "Correct it in AWP_REDIS_URL."
        elif isinstance(error, redis.InvalidResponse):
            cause = f"What answers at {self.address} is not Redis."
            remedy = "Check the host and port in AWP_REDIS_URL."
        elif _NO_SUCH_DATABASE in detail:
            cause = f"Redis has no database at {self.address}."
            remedy = "Lower the number that AWP_REDIS_URL ends in."
        elif isinstance(error, MasterNotFoundError):
            cause = f"No Sentinel at {self.address} names a primary."
            remedy = (
                "Unless a failover is under way, check that they run, "
                "and master_name, sentinel_password and the ssl_ options in AWP_REDIS_URL."
            )
        elif "CERTIFICATE_VERIFY_FAILED" in detail:
            cause = f"The certificate of Redis at {self.address} is not trusted ({detail})."
            remedy = "In AWP_REDIS_URL, use the host name that it is for, and add ?ssl_ca_certs=FILE."
        elif isinstance(error, redis.OutOfMemoryError) or "OOM" in detail:
            cause = f"Redis at {self.address} is full and takes no writes."
            remedy = "Raise its maxmemory, or free some."
        else:
            cause = f"Redis at {self.address} is not available ({detail})."
            remedy = "Check that it runs and that AWP_REDIS_URL is right."
        return StoreUnavailable(cause, remedy=remedy)


def _tenants(settings: Settings) -> str:
    """As a Lua string, which only a run with a tenant has to decode."""
    limits = {
        name: {
            "concurrency": each.concurrency,
            "tokens": each.daily_tokens,
            "micro_usd": None if each.daily_usd is None else round(each.daily_usd * 1_000_000),
        }
        for name, each in settings.tenants.items()
    }
    return json.dumps(encode(limits))


def _is_outage(error: redis.RedisError) -> bool:
    if isinstance(error, redis.InvalidResponse) or _NO_SUCH_DATABASE in str(error):
        return True  # a wrong address, which is met and told like a server that is away
    kinds = (redis.ConnectionError, redis.TimeoutError, redis.OutOfMemoryError, redis.ReadOnlyError)
    return isinstance(error, kinds) or any(word in str(error).split() for word in _TEMPORARY_REFUSALS)
