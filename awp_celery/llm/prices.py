"""What a model's tokens cost, in whole micro-dollars. Nothing here uses the network."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING

from awp_celery.llm.families import family_of
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Usage

if TYPE_CHECKING:
    from genai_prices.data_snapshot import DataSnapshot
    from genai_prices.types import ModelInfo, ModelPrice, Provider

_MILLION = 1_000_000
# Listed prices change with the date or the time of day, on a quarter of an hour.
_PERIOD_SECONDS = 900
# What a service tier costs, in percent of the listed price.
_TIER_PERCENT = {"priority": 200, "fast": 200, "flex": 50}
# These choose among a model's hosts at OpenRouter, and add no fee.
_ROUTING_SUFFIXES = (":nitro", ":floor", ":exacto")
_CATALOGUE_IDS = {"workers-ai": "cloudflare"}


@dataclass(frozen=True, slots=True)
class Rate:
    """Micro-dollars per million tokens. A tier applies to the whole call once its input passes the start."""

    base: int
    tiers: tuple[tuple[int, int], ...] = ()  # (start, rate), ascending

    @property
    def highest(self) -> int:
        return max([self.base, *(rate for _, rate in self.tiers)])

    def at(self, input_tokens: int) -> int:
        return next((rate for start, rate in reversed(self.tiers) if input_tokens > start), self.base)


@dataclass(frozen=True, slots=True)
class Price:
    """The ceilings are the highest rates that can apply, in micro-dollars per million tokens."""

    input: Rate
    output: Rate
    cache_read: Rate
    cache_write: Rate
    input_ceiling: int
    output_ceiling: int
    # Set if the model is not listed, and these are the highest rates of this family.
    family: str | None = None

    @classmethod
    def flat(cls, input_usd: float, output_usd: float) -> Price:
        """From dollars per million tokens."""
        prompt, output = Rate(_micro(input_usd)), Rate(_micro(output_usd))
        return cls(prompt, output, prompt, prompt, prompt.base, output.base)

    def cost(self, usage: Usage) -> int:
        """Micro-dollars, rounded up. What the provider says it charged comes first."""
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
        return -(-listed * percent // (100 * _MILLION))


def price_of(route: Route, overrides: Mapping[str, tuple[float, float]]) -> Price | None:
    """`overrides` maps a model name to dollars per million input and output tokens."""
    for name in (route.model, route.wire_model):
        if name in overrides:
            return Price.flat(*overrides[name])
    if route.provider == "ollama":
        return None if route.model.endswith((":cloud", "-cloud")) else Price.flat(0, 0)
    if route.provider == "openrouter" and route.model.endswith(":free"):
        return Price.flat(0, 0)
    period = int(time.time()) // _PERIOD_SECONDS
    return _listed_price(route.provider, route.address, route.wire_model, period)


@functools.lru_cache(maxsize=256)
def _listed_price(provider: str, address: str, model: str, period: int) -> Price | None:
    for suffix in _ROUTING_SUFFIXES:
        model = model.removesuffix(suffix)
    catalogues = list(_catalogues(provider, address, model))
    for catalogue in catalogues:
        if listing := catalogue.find_model(model.lower(), all_providers=_snapshot().providers):
            return _price_in(listing, provider, period)
    for catalogue in catalogues:
        family, members = family_of(model, [listing.id for listing in catalogue.models])
        prices = [_price_in(each, provider, period) for each in catalogue.models if each.id in members]
        if known := [price for price in prices if price]:
            return _highest(known, family)
    return None


def _highest(prices: list[Price], family: str) -> Price:
    def highest(rates: Iterable[Rate]) -> Rate:
        listed = list(rates)
        starts = sorted({start for rate in listed for start, _ in rate.tiers})
        tiers = tuple((start, max(rate.at(start + 1) for rate in listed)) for start in starts)
        return Rate(max(rate.base for rate in listed), tiers)

    return Price(
        highest(price.input for price in prices),
        highest(price.output for price in prices),
        highest(price.cache_read for price in prices),
        highest(price.cache_write for price in prices),
        max(price.input_ceiling for price in prices),
        max(price.output_ceiling for price in prices),
        family,
    )


def _price_in(listing: ModelInfo, provider: str, period: int) -> Price | None:
    start = datetime.fromtimestamp(period * _PERIOD_SECONDS, UTC)
    # A call reserved now may be billed after the price has changed.
    moments = [start + timedelta(seconds=step * _PERIOD_SECONDS) for step in range(5)]
    rates = [_rates(listing.get_prices(moment)) for moment in moments]
    known = [found for found in rates if found]
    if len(known) < len(rates):
        return None
    # Anthropic writes to its cache only when asked, and these requests never ask. Others do it unasked.
    inputs = ("input", "cache_read") if provider == "anthropic" else ("input", "cache_read", "cache_write")
    return Price(
        known[0]["input"],
        known[0]["output"],
        known[0]["cache_read"],
        known[0]["cache_write"],
        input_ceiling=max(found[name].highest for found in known for name in inputs),
        output_ceiling=max(found["output"].highest for found in known),
    )


def _snapshot() -> DataSnapshot:
    # Imported here because loading the catalogue takes a third of a second.
    from genai_prices.data_snapshot import get_snapshot

    return get_snapshot()


def _catalogues(provider: str, address: str, model: str) -> Iterator[Provider]:
    """The price lists in which to look for the model, best first."""
    searches: list[tuple[str | None, str | None]] = [(_CATALOGUE_IDS.get(provider, provider), None)]
    if provider in ("custom", "azure"):
        searches = [(None, address), ("openrouter" if "/" in model else None, None)]
    for provider_id, url in searches:
        with suppress(LookupError):
            yield _snapshot().find_provider(model.lower(), provider_id, url)


def _rates(prices: ModelPrice) -> dict[str, Rate] | None:
    """None when token counts alone do not give the bill."""
    prompt, output = _rate(prices, "input_mtok"), _rate(prices, "output_mtok")
    other_charges = ("requests_kcount", "output_reasoning_mtok", "output_citation_mtok")
    if prompt is None or output is None or any(_rate(prices, key) for key in other_charges):
        return None
    return {
        "input": prompt,
        "output": output,
        "cache_read": _rate(prices, "cache_read_mtok") or prompt,
        "cache_write": _rate(prices, "cache_write_mtok") or prompt,
    }


def _rate(prices: ModelPrice, key: str) -> Rate | None:
    price = getattr(prices, key, None)
    if price is None:
        return None
    if isinstance(price, Decimal):
        return Rate(_micro(price))
    return Rate(_micro(price.base), tuple((tier.start, _micro(tier.price)) for tier in price.tiers))


def _micro(usd: float | Decimal) -> int:
    return math.ceil(Decimal(str(usd)) * _MILLION)
