"""Says what a model's tokens cost, in whole micro-dollars. Nothing here uses the network.

A price comes from the operator's setting, else from the provider's row, else from the lists that the package
genai-prices carries. A model that is not listed there takes the highest prices of its family.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from awp_celery.llm.families import family_of
from awp_celery.llm.providers import OPENROUTER, Provider
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Usage

if TYPE_CHECKING:
    from genai_prices.data_snapshot import DataSnapshot
    from genai_prices.types import ModelInfo, ModelPrice
    from genai_prices.types import Provider as PriceList

_MILLION = 1_000_000
# Listed prices change with the date or the time of day, on a quarter of an hour.
_PERIOD_SECONDS = 900
# A call reserved now may be billed after the price has changed, so its ceiling covers this many periods.
_PERIODS_COVERED = 5
# What a service tier costs, in percent of the listed price.
_TIER_PERCENT = {"priority": 200, "fast": 200, "flex": 50}
# What a model that caches when it is asked bills for a write, where its price does not say.
_CACHE_WRITE_PERCENT = 125
_LONG_CACHE_WRITE_PERCENT = 200
# These choose among a model's hosts at OpenRouter, and add no fee.
_ROUTING_SUFFIXES = (":nitro", ":floor", ":exacto")
# A model with one of these charges cannot be priced by its token counts alone.
_OTHER_CHARGES = ("requests_kcount", "output_reasoning_mtok", "output_citation_mtok")


@dataclass(frozen=True, slots=True)
class Rate:
    """The price of one kind of token, in micro-dollars per million tokens."""

    base: int
    # Pairs of a start and a rate, ascending. A tier applies to the whole call once its input passes the start.
    tiers: tuple[tuple[int, int], ...] = ()

    @property
    def highest(self) -> int:
        return max([self.base, *(rate for _, rate in self.tiers)])

    def times(self, percent: int) -> Rate:
        tiers = tuple((start, divide_rounding_up(rate * percent, 100)) for start, rate in self.tiers)
        return Rate(divide_rounding_up(self.base * percent, 100), tiers)

    def at(self, input_tokens: int) -> int:
        for start, rate in reversed(self.tiers):
            if input_tokens > start:
                return rate
        return self.base


class _Rates(NamedTuple):
    """A listed model's rates at one moment."""

    input: Rate
    output: Rate
    cache_read: Rate
    cache_write: Rate


@dataclass(frozen=True, slots=True)
class Price:
    """A model's present rates, by which a call is charged, and the ceilings by which it is reserved."""

    input: Rate
    output: Rate
    cache_read: Rate
    cache_write: Rate
    # The highest rates that can apply to a call, in micro-dollars per million tokens.
    input_ceiling: int
    output_ceiling: int
    # This is set if the model is not listed. The rates are then the highest of this family.
    family: str | None = None

    @classmethod
    def flat(
        cls,
        input_usd: float,
        output_usd: float,
        read_usd: float | None = None,
        write_usd: float | None = None,
    ) -> Price:
        """A price with no tiers, from dollars per million tokens. A cache rate that is left out is that of input."""
        prompt = Rate(_micro(input_usd))
        output = Rate(_micro(output_usd))
        cache_read = prompt if read_usd is None else Rate(_micro(read_usd))
        cache_write = prompt if write_usd is None else Rate(_micro(write_usd))
        input_ceiling = max(prompt.base, cache_read.base, cache_write.base)
        return cls(prompt, output, cache_read, cache_write, input_ceiling, output.base)

    def with_cache_writes(self) -> Price:
        """The price of a call that asks for its prompt to be cached, whose input is reserved as if all were written."""
        return replace(self, input_ceiling=max(self.input_ceiling, self.cache_write.highest))

    def with_long_cache_writes(self) -> Price:
        """The same for a prompt that is to be cached for an hour, whose writes cost twice what input does."""
        return replace(self, cache_write=self.input.times(_LONG_CACHE_WRITE_PERCENT)).with_cache_writes()

    def at_any_tier(self) -> Price:
        """The price of a call that leaves its service tier open, which is reserved as if it got the dearest."""
        factor = max(_TIER_PERCENT.values()) // 100
        return replace(
            self, input_ceiling=self.input_ceiling * factor, output_ceiling=self.output_ceiling * factor
        )

    def cost(self, usage: Usage) -> int:
        """What a call cost, in micro-dollars and rounded up. What the provider says it charged comes first."""
        if usage.cost_micro_usd is not None:
            return usage.cost_micro_usd
        fresh = max(usage.input_tokens - usage.cached_tokens - usage.cache_write_tokens, 0)
        parts = (
            (fresh, self.input),
            (usage.cached_tokens, self.cache_read),
            (usage.cache_write_tokens, self.cache_write),
            (usage.output_tokens, self.output),
        )
        listed = sum(tokens * rate.at(usage.input_tokens) for tokens, rate in parts)
        percent = _TIER_PERCENT.get(usage.service_tier or "", 100)
        return divide_rounding_up(listed * percent, 100 * _MILLION)


def divide_rounding_up(amount: int, divisor: int) -> int:
    """Divide whole numbers exactly, which `math.ceil` of a float would not."""
    return -(-amount // divisor)


def price_of(route: Route, overrides: Mapping[str, Sequence[float]]) -> Price | None:
    """The price of the route's model, or None if it is unknown.

    `overrides` maps a model name to dollars per million input and output tokens, and then perhaps per million tokens
    that are read from a cache and written to it.
    """
    price = _known_price(route, overrides)
    names_no_write_rate = price is not None and price.cache_write == price.input
    if price and names_no_write_rate and route.facts.caches_when_asked:
        return replace(price, cache_write=price.input.times(_CACHE_WRITE_PERCENT))
    return price


def _known_price(route: Route, overrides: Mapping[str, Sequence[float]]) -> Price | None:
    for name in (route.model, route.wire_model):
        if name in overrides:
            return Price.flat(*overrides[name])
    provider = route.traits
    if route.model.endswith(provider.hosted_suffixes):
        return None
    if provider.is_local or route.model.endswith(provider.free_suffixes):
        return Price.flat(0, 0)
    period = int(time.time()) // _PERIOD_SECONDS
    return _listed_price(provider, route.address, route.wire_model, period)


@functools.lru_cache(maxsize=256)
def _listed_price(provider: Provider, address: str, model: str, period: int) -> Price | None:
    for suffix in _ROUTING_SUFFIXES:
        model = model.removesuffix(suffix)
    price_lists = list(_price_lists(provider, address, model))
    for price_list in price_lists:
        if listing := price_list.find_model(model.lower(), all_providers=_snapshot().providers):
            return _price_in(listing, provider, period)
    for price_list in price_lists:
        family, members = family_of(model, [listing.id for listing in price_list.models])
        prices = [_price_in(each, provider, period) for each in price_list.models if each.id in members]
        if known := [price for price in prices if price]:
            return _highest_price(known, family)
    return None


def _highest_price(prices: list[Price], family: str) -> Price:
    return Price(
        input=_highest_rate([price.input for price in prices]),
        output=_highest_rate([price.output for price in prices]),
        cache_read=_highest_rate([price.cache_read for price in prices]),
        cache_write=_highest_rate([price.cache_write for price in prices]),
        input_ceiling=max(price.input_ceiling for price in prices),
        output_ceiling=max(price.output_ceiling for price in prices),
        family=family,
    )


def _highest_rate(rates: list[Rate]) -> Rate:
    """A rate that, for any size of input, is the highest of these."""
    starts: set[int] = set()
    for rate in rates:
        starts.update(start for start, _ in rate.tiers)
    tiers = []
    for start in sorted(starts):
        highest = max(rate.at(start + 1) for rate in rates)
        tiers.append((start, highest))
    return Rate(max(rate.base for rate in rates), tuple(tiers))


def _price_in(listing: ModelInfo, provider: Provider, period: int) -> Price | None:
    """A listed model's price in this period, or None if it cannot be priced now or in the periods just ahead."""
    start = datetime.fromtimestamp(period * _PERIOD_SECONDS, UTC)
    by_period: list[_Rates] = []
    for periods_ahead in range(_PERIODS_COVERED):
        moment = start + timedelta(seconds=periods_ahead * _PERIOD_SECONDS)
        rates = _rates(listing.get_prices(moment), is_for_embeddings="embed" in listing.id)
        if rates is None:
            return None
        by_period.append(rates)
    input_rates = []
    for rates in by_period:
        input_rates += [rates.input, rates.cache_read]
        if provider.caches_unasked:
            input_rates.append(rates.cache_write)
    present = by_period[0]
    return Price(
        input=present.input,
        output=present.output,
        cache_read=present.cache_read,
        cache_write=present.cache_write,
        input_ceiling=max(rate.highest for rate in input_rates),
        output_ceiling=max(rates.output.highest for rates in by_period),
    )


def _snapshot() -> DataSnapshot:
    # This is imported here because loading the price lists takes a third of a second.
    from genai_prices.data_snapshot import get_snapshot

    return get_snapshot()


def _price_lists(provider: Provider, address: str, model: str) -> Iterator[PriceList]:
    """The price lists in which to look for the model, best first."""
    # Each search gives a list's id or an address. With neither, the list is found by the model's name.
    searches: list[tuple[str | None, str | None]]
    if provider.price_list:
        searches = [(provider.price_list, None)]
    elif "/" in model:
        searches = [(None, address), (OPENROUTER.price_list, None)]
    else:
        searches = [(None, address), (None, None)]
    for list_id, url in searches:
        with suppress(LookupError):
            yield _snapshot().find_provider(model.lower(), list_id, url)


def _rates(prices: ModelPrice, *, is_for_embeddings: bool) -> _Rates | None:
    """Read a listing's rates, or give None if token counts alone do not give the bill."""
    prompt = _rate(prices, "input_mtok")
    output = _rate(prices, "output_mtok")
    if output is None and is_for_embeddings:
        output = Rate(0)
    if prompt is None or output is None or any(_rate(prices, key) for key in _OTHER_CHARGES):
        return None
    return _Rates(
        input=prompt,
        output=output,
        cache_read=_rate(prices, "cache_read_mtok") or prompt,
        cache_write=_rate(prices, "cache_write_mtok") or prompt,
    )


def _rate(prices: ModelPrice, key: str) -> Rate | None:
    price = getattr(prices, key, None)
    if price is None:
        return None
    if isinstance(price, Decimal):
        return Rate(_micro(price))
    tiers = tuple((tier.start, _micro(tier.price)) for tier in price.tiers)
    return Rate(_micro(price.base), tiers)


def _micro(usd: float | Decimal) -> int:
    return math.ceil(Decimal(str(usd)) * _MILLION)
