"""How much memory Redis has left, and what it takes with that."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import redis

from awp_celery.errors import StoreUnavailable
from awp_celery.store.connection import FULL_REMEDY, NEW_WORK_SHARE, Connection

# The head of read_room.lua says what each word means.
Room = Literal["free", "nearly_full", "full"]


class MemoryUse(NamedTuple):
    used_bytes: int
    # This is 0 if there is no maxmemory.
    limit_bytes: int


def room_left(connection: Connection) -> Room:
    room: Room = connection.script("read_room", {}).value
    return room


def memory_use(connection: Connection) -> MemoryUse | None:
    """The memory that counts against maxmemory, or None if Redis refuses INFO."""
    try:
        info = connection.do(lambda: connection.redis.info("memory"))
    except redis.ResponseError:
        return None
    return memory_in(info)


def memory_in(info: Mapping[str, Any]) -> MemoryUse:
    """The same, from an answer to INFO."""
    used = info.get("used_memory", 0) - info.get("mem_not_counted_for_evict", 0)
    return MemoryUse(used, info.get("maxmemory", 0))


def no_room_for_new_work(connection: Connection) -> StoreUnavailable:
    """The refusal of a submit, a fork or a deploy."""
    return StoreUnavailable(
        f"Redis at {connection.address} is full, or over {NEW_WORK_SHARE:.0%} of its maxmemory, "
        "so it takes no new run or workflow.",
        remedy=FULL_REMEDY,
    )
