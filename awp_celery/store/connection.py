"""Connects to Redis and runs our scripts, outlasting an outage or reporting it."""

import json
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import redis
from redis.exceptions import NoPermissionError
from redis.sentinel import MasterNotFoundError

from awp_celery.errors import StoreUnavailable
from awp_celery.json_object import Json
from awp_celery.read_only import read_only
from awp_celery.runlog.events import FORMAT, Seat
from awp_celery.runlog.outlines import outline_of
from awp_celery.settings import Settings
from awp_celery.store.address import parse_address
from awp_celery.store.archive.reading import Archive
from awp_celery.store.blobs import BATCH_BYTES, BATCH_NAMES, Blobs
from awp_celery.store.clients import open_redis
from awp_celery.store.pieces import digest_of, fields_of_file, fields_of_json
from awp_celery.store.scripts import Scripts

log = logging.getLogger(__name__)
T = TypeVar("T")

# A script's named arguments, which its head lists. Those that are None are left out.
Arguments = Mapping[str, object]

# Larger payloads go to a blob, which keeps the log and the journal quick to scan.
_INLINE_BYTES = 8192
# An event gets an outline if that spares a reader at least this much.
_OUTLINE_SAVES_BYTES = 1024
_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False)
_DECODER = json.JSONDecoder()
_TEMPORARY_REFUSALS = ("BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "OOM", "READONLY")
# A Sentinel takes 30 s to call a primary down, unless it is told otherwise.
_FAILOVER_SECONDS = 45
# In an outage, each pause before the next try is a step longer than the last, up to the longest.
_PAUSE_STEP_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 0.5
_DAY_MS = 86_400_000
_REFUSED_IN_SCRIPT = re.compile("ACL failure in script|user executing the script can't")
_NO_SUCH_DATABASE = "DB index is out of range"
_UNTRUSTED_CERTIFICATE = "CERTIFICATE_VERIFY_FAILED"
ACL_RULES = "~* &* +@all -@dangerous +info"
# From this share of maxmemory, new work is refused. The rest is for the runs under way.
NEW_WORK_SHARE = 0.9
FULL_REMEDY = "Raise its maxmemory, delete ended runs, or lower AWP_RETENTION_DAYS."


@read_only
class TaskMessage:
    """What the broker needs to deliver a step: ids only."""

    run: str
    # With None, the message starts or advances the run.
    step: str | None
    queue: str
    workflow: str
    # The step's kind, or `coordinator` if there is no step.
    role: str
    seat: Seat | None = None
    # The run's own queue, where the step goes to another.
    home: str | None = None
    priority: str = "normal"


Publish = Callable[[Sequence[TaskMessage]], None]


@read_only
class ScriptReply:
    """What a script gave back. The head of each script says what its value and its entries are."""

    value: Any
    # The task messages of the steps and runs that the script has made ready.
    messages: list[TaskMessage]
    # Text that the script has handed on without decoding it, such as events and records.
    entries: list[bytes]

    def first_object(self) -> Json:
        """The first entry, decoded, for a script that gives one JSON object."""
        decoded: Json = decode(self.entries[0])
        return decoded

    def rows(self, width: int) -> Iterator[tuple[bytes, ...]]:
        """The entries in groups of `width`, for a script that gives a table as one flat list."""
        # Each column draws on the same iterator, so the entries are not copied.
        columns = [iter(self.entries)] * width
        return zip(*columns, strict=True)


def encode(value: object) -> str:
    """Compact JSON, as it is stored."""
    return _ENCODER.encode(value)


def decode(text: bytes) -> Any:
    """The value of JSON that `encode` or a script has written. This spares `json.loads` guessing at its encoding."""
    value, _ = _DECODER.raw_decode(text.decode(errors="surrogatepass"))
    return value


class Payloads:
    """JSON objects for one script call. Each travels as its own text, or as the digest of a blob."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        """`files` are contents by digest, to be stored by the same call."""
        # What the call stores among its tree's blobs, by name.
        self.fields: dict[str, bytes] = {}
        for digest, content in (files or {}).items():
            self.fields |= fields_of_file(digest, content)

    @property
    def is_large(self) -> bool:
        """Whether the blobs are too many to go with the call itself."""
        return len(self.fields) > BATCH_NAMES or sum(map(len, self.fields.values())) > BATCH_BYTES

    def add(self, value: Mapping[str, object]) -> str:
        """Give the value's JSON text. A large value is added as a blob instead, and this gives its digest."""
        return self._payload(encode(value))

    def add_event(self, data: Mapping[str, object], *, in_one_piece: bool = False) -> str:
        """Like `add`, for an event's data. If it has large values, this gives its digest and then its outline.

        What steps read of each other is kept `in_one_piece`, since a step of format 1 may be among them.
        """
        text = encode(data)
        if len(text) <= _OUTLINE_SAVES_BYTES:
            return text
        outline = outline_of(data)
        outline_text = encode(outline) if outline else text
        if len(text) - len(outline_text) < _OUTLINE_SAVES_BYTES:
            return self._payload(text, in_one_piece)
        return self._blob(text, in_one_piece) + self._payload(outline_text)

    def _payload(self, text: str, in_one_piece: bool = False) -> str:
        return text if len(text) <= _INLINE_BYTES else self._blob(text, in_one_piece)

    def _blob(self, text: str, in_one_piece: bool) -> str:
        content = text.encode()
        digest = digest_of(content)
        self.fields |= {digest: content} if in_one_piece else fields_of_json(digest, content)
        return digest


class Connection:
    """One process's way to Redis, which all its threads share. It publishes the task messages that scripts give."""

    def __init__(self, settings: Settings, publish: Publish, *, patient: bool) -> None:
        """A `patient` connection, as workers have, waits for Redis to come back. Any other raises."""
        assert settings.redis_url is not None
        address = parse_address(settings.redis_url.get_secret_value())
        self.redis = open_redis(address)
        self.address = address.shown
        self.publish = publish
        self.blobs = Blobs(self)
        self.archive = Archive(self, settings, is_read=not patient)
        self._patient = patient
        self._fails_over = address.kind == "sentinel"
        self._has_answered = False
        self._down_since: float | None = None
        self._scripts = Scripts(self.redis.connection_pool, _lua_constants(settings))

    def check_address(self) -> None:
        """Raise StoreUnavailable if the address or its password is wrong, and for no other outage.

        This is for a process that is starting. A patient one waits here until a server has answered. Later it may
        hold a paid reply, so it then outlasts even a refusal.
        """

        def ping() -> None:
            try:
                self.redis.ping()
            except redis.RedisError as error:
                if _is_wrong_address(error):
                    raise self._unavailable(error) from None
                if self._patient and _is_outage(error):
                    raise

        if self._patient:
            self.do(ping)
        else:
            ping()

    def do(self, command: Callable[[], T]) -> T:
        """Run commands that are safe to repeat, as all of ours are."""
        pause = 0.0
        while True:
            try:
                answer = command()
                self._has_answered = True
                self._down_since = None
                return answer
            except redis.RedisError as error:
                if not _is_outage(error):
                    raise
                if not (self._patient or self._may_be_failover(error)):
                    raise self._unavailable(error) from None
                if not pause:
                    log.warning("%s Waiting for it.", self._unavailable(error))
                if _is_full(error):
                    self._make_room()
            pause = min(_LONGEST_PAUSE_SECONDS, pause + _PAUSE_STEP_SECONDS)
            time.sleep(pause)

    def script(
        self, name: str, args: Arguments, payloads: Payloads | None = None, *, publish: bool = True
    ) -> ScriptReply:
        """Run a script. Unless `publish` is off, its task messages are published before this returns."""
        fields = payloads.fields if payloads else {}
        while payloads and payloads.is_large:
            word = self.blobs.send_ahead(args, fields)
            if word == "no_room":
                return ScriptReply(word, [], [])
            if word == "closed":  # The script will refuse too, and say why.
                break
            reply = self.script_with(name, {**args, "ahead": list(fields)}, {}, publish=publish)
            if reply.value != "blobs_lost":
                return reply
        return self.script_with(name, args, fields, publish=publish)

    def script_with(
        self, name: str, args: Arguments, fields: Mapping[str, bytes], *, publish: bool = True
    ) -> ScriptReply:
        """Run a script, with these fields of blobs in the same command."""
        given = {argument: value for argument, value in args.items() if value is not None}
        argv: list[str | bytes] = [encode(given)]
        for field in fields.items():
            argv += field
        try:
            value, outbox, entries = self.do(lambda: self._scripts.run(name, argv))
        except redis.ResponseError as error:
            if isinstance(error, NoPermissionError) or _REFUSED_IN_SCRIPT.search(str(error)):
                raise StoreUnavailable(
                    f"Redis at {self.address} does not let this user work ({error}).",
                    remedy=f"Grant it `{ACL_RULES}`.",
                ) from None
            raise
        messages = [TaskMessage(**decode(each)) for each in outbox]
        reply = ScriptReply(decode(value), messages, entries)
        if publish and reply.messages:
            self.publish(reply.messages)
        if list in map(type, entries):
            self._fetch_what_had_no_room(entries)
        return reply

    def _fetch_what_had_no_room(self, entries: list[Any]) -> None:
        """Put its text in the place of each entry that only names a root run and one of its blobs."""
        named = {place: entry for place, entry in enumerate(entries) if isinstance(entry, list)}
        root, _ = next(iter(named.values()))  # A script gives payloads of one tree only.
        texts = self.blobs.read(root.decode(), [digest.decode() for _, digest in named.values()])
        for place, (_, digest) in named.items():
            entries[place] = texts[digest.decode()]

    def _make_room(self) -> None:
        """Remove what has expired. The reaper does that as a rule, but it may be among those that wait for room."""
        with suppress(redis.RedisError):
            self._scripts.run("make_room", ["{}"])

    def _may_be_failover(self, error: redis.RedisError) -> bool:
        """Whether Sentinels may be about to name a new primary, so that even an impatient caller should wait.

        An address that has never answered is more likely wrong, and is reported at once.
        """
        now = time.monotonic()
        down_since = self._down_since or now
        self._down_since = down_since
        may_end = not isinstance(error, (redis.AuthenticationError, redis.OutOfMemoryError))
        return self._fails_over and self._has_answered and may_end and now - down_since < _FAILOVER_SECONDS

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
        elif _is_refused_by_sentinel(error):
            cause = f"A Sentinel at {self.address} refused the password, or needs one."
            remedy = "Correct sentinel_password in AWP_REDIS_URL."
        elif isinstance(error, MasterNotFoundError):
            cause = f"No Sentinel at {self.address} names a primary."
            remedy = (
                "Unless a failover is under way, check that they run, "
                "and master_name, sentinel_password and the ssl_ options in AWP_REDIS_URL."
            )
        elif _UNTRUSTED_CERTIFICATE in detail:
            cause = f"The certificate of Redis at {self.address} is not trusted ({detail})."
            remedy = "In AWP_REDIS_URL, use the host name that it is for, and add ?ssl_ca_certs=FILE."
        elif _is_full(error):
            cause = f"Redis at {self.address} is full and takes no writes."
            remedy = FULL_REMEDY
        else:
            cause = f"Redis at {self.address} is not available ({detail})."
            remedy = "Check that it runs and that AWP_REDIS_URL is right."
        return StoreUnavailable(cause, remedy=remedy)


def _lua_constants(settings: Settings) -> str:
    """The Lua that gives every script the format and this process's settings."""
    constants = {
        "FORMAT": FORMAT,
        "LEASE_MS": round(settings.lease_seconds * 1000),
        "REPAIR_MS": round(settings.repair_seconds * 1000),
        "RETENTION_MS": round(settings.retention_days * _DAY_MS),
        "SPEND_RETENTION_DAYS": settings.spend_retention_days,
        "NEW_WORK_SHARE": NEW_WORK_SHARE,
        "TENANTS": _tenant_limits(settings),
    }
    return "\n".join(f"local {name} = {value}" for name, value in constants.items())


def _tenant_limits(settings: Settings) -> str:
    """The tenants' limits as JSON within a Lua string, so that only a run with a tenant has to decode them."""
    limits = {}
    for name, tenant in settings.tenants.items():
        micro_usd = None if tenant.daily_usd is None else round(tenant.daily_usd * 1_000_000)
        limits[name] = {
            "concurrency": tenant.concurrency,
            "tokens": tenant.daily_tokens,
            "micro_usd": micro_usd,
        }
    return json.dumps(encode(limits))


def _is_full(error: redis.RedisError) -> bool:
    return isinstance(error, redis.OutOfMemoryError) or "OOM" in str(error).split()


def _is_refused_by_sentinel(error: redis.RedisError) -> bool:
    # redis-py keeps what each Sentinel said only as text.
    return isinstance(error, MasterNotFoundError) and redis.AuthenticationError.__name__ in str(error)


def _is_wrong_address(error: redis.RedisError) -> bool:
    """Whether a server has answered, and has shown that AWP_REDIS_URL does not fit it."""
    if isinstance(error, (redis.AuthenticationError, redis.InvalidResponse)) or _is_refused_by_sentinel(
        error
    ):
        return True
    return _NO_SUCH_DATABASE in str(error) or _UNTRUSTED_CERTIFICATE in str(error)


def _is_outage(error: redis.RedisError) -> bool:
    """Whether Redis is away or takes no commands for now. Any other error is the command's own."""
    if _is_wrong_address(error):
        return True  # This is met and told like a server that is away.
    if isinstance(
        error, (redis.ConnectionError, redis.TimeoutError, redis.OutOfMemoryError, redis.ReadOnlyError)
    ):
        return True
    words = str(error).split()
    return any(refusal in words for refusal in _TEMPORARY_REFUSALS)
