"""Looks over a fleet, and says what to do about each thing that is wrong."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Literal

import redis
from kombu.exceptions import OperationalError

from awp_celery.errors import AwpError
from awp_celery.fleet.celery_app.dispatch import make_app
from awp_celery.fleet.checks.worker_report import Setup, ask, own_setup
from awp_celery.fleet.submit.client_link import Link
from awp_celery.settings import Settings
from awp_celery.store.backlog import waiting_by_queue
from awp_celery.store.connection import ACL_RULES
from awp_celery.store.presence import Worker

_OLDEST_REDIS = (6, 2)
_NEARLY_FULL = 0.8
_NAMES_SHOWN = 5


@dataclass(frozen=True, slots=True)
class Finding:
    check: Literal["redis", "workers", "queues", "keys", "sandbox"]
    level: Literal["ok", "warning", "error"]
    message: str
    remedy: str | None = None


def examine(settings: Settings) -> list[Finding]:
    found: list[Finding] = []
    try:
        link = Link(settings)
        try:
            found.extend(_examine(link))  # keeps what was found before a failure
        finally:
            link.close()
    except AwpError as error:  # ours give the cause, then the remedy
        cause, _, remedy = str(error).partition(". ")
        found.append(Finding("redis", "error", f"{cause}.", remedy))
    except (OperationalError, redis.RedisError) as error:
        remedy = f"Check that it runs, and that the user has `{ACL_RULES}`."
        found.append(Finding("redis", "error", f"Redis failed a command ({error}).", remedy))
    return found


def _examine(link: Link) -> Iterator[Finding]:
    store = link.store
    workers = store.presence.workers()
    try:
        yield from judge_redis(store.connection.do(store.connection.redis.info), store.connection.address)
    except redis.ResponseError:
        yield Finding(
            "redis", "warning", "Redis refuses INFO, so its settings are unknown.", "Grant `+info`."
        )
    yield from judge_workers(workers, version("awp-celery"), embedded=link.embedded)
    yield from judge_queues(waiting_by_queue(store), workers, embedded=link.embedded)
    if workers:
        names = [worker.name for worker in workers]
        with make_app(link.settings) as app:
            setups = ask(app, names)
        if silent := set(names) - setups.keys():
            message = f"No answer about keys and the sandbox from {_names(silent)}."
            yield Finding("workers", "warning", message, "Read their logs. Remote control must be on.")
        yield from judge_setups(setups)
    elif link.embedded:  # its workers would inherit this environment
        yield from judge_setups(
            {"this machine": own_setup(link.settings.model_copy(update={"embedded": True}))}
        )


def judge_redis(info: Mapping[str, Any], address: str) -> Iterator[Finding]:
    number = str(info.get("valkey_version") or info.get("redis_version", "0"))
    policy = info.get("maxmemory_policy", "noeviction")
    full = info.get("used_memory", 0) / info["maxmemory"] if info.get("maxmemory") else 0
    old = tuple(map(int, re.findall(r"\d+", number)[:2])) < _OLDEST_REDIS
    unwritten = "err" in (info.get("aof_last_write_status"), info.get("aof_last_bgrewrite_status"))
    errors = [
        (old, f"Version {number} is too old.", "Upgrade to 6.2 or later."),
        (info.get("cluster_enabled"), "It is a cluster.", "Use one primary, with Sentinel for failover."),
        (
            info.get("role") == "slave",
            "It is a replica.",
            "Point AWP_REDIS_URL at the primary or its Sentinels.",
        ),
        (not info.get("aof_enabled"), "AOF is off, so a restart forgets runs.", "Set `appendonly yes`."),
        (policy != "noeviction", f"It may evict runs under {policy}.", "Set `maxmemory-policy noeviction`."),
        (unwritten, "Its last write to disk failed.", "Free some of its disk, and read its log."),
    ]
    name = "Valkey" if "valkey_version" in info else "Redis"
    yield Finding(
        "redis", "ok", f"{name} {number} answers at {address}, and holds {info.get('used_memory_human')}."
    )
    yield from (Finding("redis", "error", message, remedy) for holds, message, remedy in errors if holds)
    if full > _NEARLY_FULL:
        yield Finding("redis", "warning", f"It is {full:.0%} full.", "Raise maxmemory, or delete old runs.")


def judge_workers(workers: Sequence[Worker], ours: str, *, embedded: bool) -> Iterator[Finding]:
    if not workers and embedded:
        yield Finding("workers", "ok", "AWP_REDIS_URL is not set, so each command starts its own worker.")
    elif not workers:
        remedy = "Start one with `awp-celery worker` and the same AWP_REDIS_URL."
        yield Finding("workers", "error", "No worker is consuming.", remedy)
    for each in workers:
        told = f"{each.name} takes {', '.join(each.queues)} with {each.slots} slots ({each.pool}, {each.version})."
        yield Finding("workers", "ok", told)
    if others := {each.name for each in workers if each.version != ours}:
        message = f"This command is version {ours}, unlike {_names(others)}."
        yield Finding("workers", "warning", message, "Finish the upgrade: workers first, then clients.")
    names = [each.name for each in workers]
    if shared := {name for name in names if names.count(name) > 1}:
        message = f"Several workers are named {_names(shared)}, so health checks cannot tell them apart."
        yield Finding("workers", "warning", message, "Give each its own with `-n NAME@%h`.")


def judge_queues(
    waiting: Mapping[str, int], workers: Sequence[Worker], *, embedded: bool
) -> Iterator[Finding]:
    served = {queue for worker in workers for queue in worker.queues}
    for queue in sorted(served | waiting.keys()):
        message = f"{queue} has {waiting.get(queue, 0):,} waiting"
        if queue in served:
            yield Finding("queues", "ok", f"{message}.")
        elif embedded:
            remedy = "`awp-celery result RUN --wait 600` finishes a run, and `awp-celery runs` lists them."
            yield Finding("queues", "warning", f"{message}, and no worker.", remedy)
        else:
            remedy = f"Start one with `awp-celery worker -Q {queue}`."
            yield Finding("queues", "error", f"{message}, and no worker.", remedy)


def judge_setups(setups: Mapping[str, Setup]) -> Iterator[Finding]:
    for name in sorted({name for setup in setups.values() for name in setup.shared}):
        yield from _judge_agreement(name, setups)
    yield from _judge_keys(setups)
    for (method, fault), who in _grouped(setups, lambda setup: (setup.sandbox, setup.sandbox_fault)).items():
        if fault:
            cause, _, remedy = fault.rpartition("). ")
            yield Finding("sandbox", "error", f"On {who}: {cause}).", remedy)
        elif method == "none":
            remedy = "Install bubblewrap or use a kernel with Landlock, and leave AWP_ISOLATION at auto."
            yield Finding("sandbox", "warning", f"Model-written code is not isolated on {who}.", remedy)
        else:
            yield Finding("sandbox", "ok", f"{method} works on {who}.")


def _judge_agreement(setting: str, setups: Mapping[str, Setup]) -> Iterator[Finding]:
    if len(groups := _grouped(setups, lambda setup: setup.shared.get(setting))) > 1:
        message = f"{setting} differs between {' and '.join(groups.values())}."
        yield Finding("workers", "warning", message, "Give all workers the same value.")


def _judge_keys(setups: Mapping[str, Setup]) -> Iterator[Finding]:
    everywhere = {name for setup in setups.values() for name in setup.variables}
    for variables, who in _grouped(setups, lambda setup: tuple(setup.variables)).items():
        if not variables:
            remedy = "Set a key such as OPENAI_API_KEY, or LLM_BASE_URL, in the worker's environment."
            yield Finding("keys", "warning", f"No provider key or model server is set on {who}.", remedy)
        elif missing := everywhere - set(variables):
            message = f"Set on other workers but not on {who}: {_names(missing)}."
            yield Finding("keys", "warning", message, "Give the workers of one queue the same keys.")
        else:
            yield Finding("keys", "ok", f"Set on {who}: {', '.join(variables)}.")
    for fault, who in _grouped(setups, lambda setup: setup.model_fault).items():
        if fault:
            yield Finding("keys", "error", f"LLM_MODEL cannot be called on {who}.", fault)


def _grouped(setups: Mapping[str, Setup], trait: Callable[[Setup], Any]) -> dict[Any, str]:
    groups = defaultdict(list)
    for name, setup in sorted(setups.items()):
        groups[trait(setup)].append(name)
    return {value: _names(names) for value, names in groups.items()}


def _names(names: Iterable[str]) -> str:
    listed = sorted(names)
    more = len(listed) - _NAMES_SHOWN
    return ", ".join(listed[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
