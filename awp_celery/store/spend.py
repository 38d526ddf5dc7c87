"""Reads the totals of what calls were charged. Only Lua changes them: see lua/lib/spend.lua."""

import json
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple, cast

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key

_FIRST_DAY = date(1970, 1, 1)


class Amounts(NamedTuple):
    calls: int = 0
    tokens: int = 0
    micro_usd: int = 0
    # The parts of `tokens` and `micro_usd` that are a bound, because the bill is not known.
    estimated_tokens: int = 0
    estimated_micro_usd: int = 0
    # The part of `tokens` that had no price, and so added nothing to `micro_usd`.
    unpriced_tokens: int = 0


class Total(NamedTuple):
    """What the runs of one workflow and tenant were charged for one model in one UTC day."""

    day: date
    # A child run counts for its root's workflow.
    workflow: str
    tenant: str | None
    model: str
    amounts: Amounts


class Calendar(NamedTuple):
    # By Redis's clock, in UTC.
    today: date
    # The days that have totals, oldest first.
    days: list[date]


class Spend:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def calendar(self) -> Calendar:
        reply = self._connection.script("list_spend_days", {})
        days = [_FIRST_DAY + timedelta(days=int(number)) for number in reply.entries]
        return Calendar(_FIRST_DAY + timedelta(days=reply.value), days)

    def of_day(self, day: date) -> Iterator[Total]:
        """The day's totals, in no order. Days are read one by one, so that a long period does not hold Redis up."""
        name = key("spend", str((day - _FIRST_DAY).days))
        stored = self._connection.do(lambda: self._connection.redis.hgetall(name))
        for field, value in cast(dict[bytes, bytes], stored).items():
            if field.startswith(b"["):
                workflow, tenant, model = json.loads(field.decode(errors="replace"))
                yield Total(day, workflow, tenant or None, model, Amounts(*map(int, value.split())))
