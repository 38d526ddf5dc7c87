"""Sums the stored totals of spend into the rows that the `spend` command and its routes give."""

import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from typing import NotRequired, cast

# Pydantic, which publishes the rows' schema, needs this one before Python 3.12.
from typing_extensions import TypedDict

from awp_celery.engine.caps import MICRO
from awp_celery.errors import InvalidInput
from awp_celery.settings import Settings
from awp_celery.store.spend import Amounts, Spend, Total

GROUPS = ("model", "workflow", "tenant", "day")
_LAST_DAYS = re.compile(r"([1-9][0-9]{0,8})d")

# Says whether the spend of this tenant and workflow may be shown.
MaySee = Callable[[str | None, str | None], bool]
# A row's value for each name that it is grouped by.
_Group = tuple[str | None, ...]


class SpendRow(TypedDict):
    """What one group of calls was charged. Of the first four fields, it has those that `by` names."""

    model: NotRequired[str]
    """The model that was called."""
    workflow: NotRequired[str]
    """The workflow that made the calls."""
    tenant: NotRequired[str | None]
    """The tenant that they were made for, if any."""
    day: NotRequired[str]
    """The day in UTC, as YYYY-MM-DD."""
    tokens: int
    """The input and output tokens together."""
    cost_usd: float | None
    """The cost in dollars. There is none if no call had a price."""
    estimated_tokens: int
    """The part of `tokens` that is an upper bound, because the bill is not known."""
    estimated_cost_usd: float | None
    """The part of `cost_usd` that is such a bound."""
    unpriced_tokens: int
    """The part of `tokens` whose cost is unknown, and is not in `cost_usd`."""
    calls: int
    """How many calls were charged."""


class TenantDay(TypedDict):
    """What a tenant has been charged since 00:00 UTC, beside its limits. A limit that it does not have is null."""

    tenant: str
    """The tenant's name."""
    tokens: int
    """Its tokens today."""
    cost_usd: float | None
    """Its dollars today. There is none if no call had a price."""
    unpriced_tokens: int
    """The part of `tokens` whose cost is unknown."""
    daily_tokens: int | None
    """Its limit on tokens in a day."""
    daily_cost_usd: float | None
    """Its limit on dollars in a day."""


def group_names(by: str) -> list[str]:
    """The names in a text such as `day,model`."""
    names = [name.strip() for name in by.split(",")]
    for name in names:
        if name not in GROUPS:
            remedy = f"Use one of {', '.join(GROUPS)}, or several with commas between them."
            raise InvalidInput(f"Spend cannot be grouped by {name!r}.", remedy=remedy)
    return list(dict.fromkeys(names))


def report(
    spend: Spend,
    by: Sequence[str],
    since: str | None = None,
    until: str | None = None,
    may_see: MaySee = lambda tenant, workflow: True,
) -> list[SpendRow]:
    """A row for each group, over the days from `since` to `until`. Days are in order, and the dearest comes first."""
    today, days = spend.calendar()
    first = date.min if since is None else _first_day(since, today)
    last = date.max if until is None else _last_day(until)
    if first > last:
        raise InvalidInput(f"The period starts on {first}, after its end on {last}.", remedy="Swap the two.")
    totals = (total for day in days if first <= day <= last for total in spend.of_day(day))
    rows = []
    for group, amounts in _summed(totals, by, may_see).items():
        names = dict(zip(by, group, strict=True))
        rows.append(cast(SpendRow, names | _row(amounts)))
    return sorted(rows, key=_place)


def tenants_today(spend: Spend, settings: Settings, may_see: MaySee, also: Iterable[str]) -> list[TenantDay]:
    """A row for each tenant that has been charged today, and for each in `also`, by name."""
    sums = _summed(spend.of_day(spend.calendar().today), ["tenant"], may_see)
    charged = {tenant for (tenant,) in sums if tenant}
    rows = []
    for tenant in sorted(charged.union(also)):
        row = _row(sums.get((tenant,), Amounts()))
        limit = settings.tenant_limit(tenant)
        rows.append(
            TenantDay(
                tenant=tenant,
                tokens=row["tokens"],
                cost_usd=row["cost_usd"],
                unpriced_tokens=row["unpriced_tokens"],
                daily_tokens=limit.daily_tokens,
                daily_cost_usd=limit.daily_usd,
            )
        )
    return rows


def _first_day(since: str, today: date) -> date:
    if last_days := _LAST_DAYS.fullmatch(since):
        days_before_today = int(last_days[1]) - 1
        return date.fromordinal(max(1, today.toordinal() - days_before_today))
    with suppress(ValueError):
        return date.fromisoformat(since)
    remedy = f"Give a date such as {today}, or a number of days such as 7d."
    raise InvalidInput(f"`since` cannot be {since!r}.", remedy=remedy)


def _last_day(until: str) -> date:
    with suppress(ValueError):
        return date.fromisoformat(until)
    raise InvalidInput(f"`until` cannot be {until!r}.", remedy="Give a date, as YYYY-MM-DD.")


def _summed(totals: Iterable[Total], by: Sequence[str], may_see: MaySee) -> dict[_Group, Amounts]:
    sums = defaultdict[_Group, Amounts](Amounts)
    for total in totals:
        if may_see(total.tenant, total.workflow):
            group = tuple(total.day.isoformat() if name == "day" else getattr(total, name) for name in by)
            sums[group] = Amounts(*map(operator.add, sums[group], total.amounts))
    return sums


def _row(amounts: Amounts) -> SpendRow:
    is_cost_unknown = 0 < amounts.tokens == amounts.unpriced_tokens and not amounts.micro_usd
    return SpendRow(
        tokens=amounts.tokens,
        cost_usd=None if is_cost_unknown else amounts.micro_usd / MICRO,
        estimated_tokens=amounts.estimated_tokens,
        estimated_cost_usd=None if is_cost_unknown else amounts.estimated_micro_usd / MICRO,
        unpriced_tokens=amounts.unpriced_tokens,
        calls=amounts.calls,
    )


def _place(row: SpendRow) -> tuple[str, float, int, list[str]]:
    names = [str(row.get(name)) for name in GROUPS]
    return row.get("day", ""), -(row["cost_usd"] or 0), -row["tokens"], names
