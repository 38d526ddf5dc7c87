"""Holds the model calls of one execution to the ceiling that its executor declares."""

from dataclasses import dataclass, field, replace

from awp_celery.engine.caps import MICRO
from awp_celery.llm.prices import divide_rounding_up
from awp_celery.store.journal import Quote


@dataclass(slots=True)
class Ceiling:
    """A small ledger of the execution's own. The run's budget is reserved in Redis as well."""

    tokens: int
    micro_usd: int | None
    # By call id, the tokens and micro-dollars of each call: the most that it can cost until it ends, and then its cost.
    _booked: dict[str, tuple[int, int]] = field(default_factory=dict)

    @property
    def used(self) -> dict[str, int]:
        return {
            "tokens": sum(tokens for tokens, _ in self._booked.values()),
            "micro_usd": sum(micro_usd for _, micro_usd in self._booked.values()),
        }

    def book(self, call_id: str, tokens: int, micro_usd: int) -> None:
        self._booked[call_id] = (tokens, micro_usd)

    def fitted(self, quote: Quote) -> Quote:
        """The quote with the output cap that is left under the ceiling. That may be below its least, or negative."""
        used = self.used
        room = self.tokens - used["tokens"] - quote.input_tokens
        if self.micro_usd is not None and quote.input_price is not None:
            left = (self.micro_usd - used["micro_usd"]) * MICRO - quote.input_tokens * quote.input_price
            if left < 0:
                room = -1
            elif quote.output_price:
                room = min(room, left // quote.output_price)
        return replace(quote, output_tokens=min(quote.output_tokens, room))

    def shortfall(self, quote: Quote) -> str:
        """Tell the user which ceiling cannot pay for the next call."""
        used = self.used
        needed = quote.input_tokens + quote.least_output
        if self.micro_usd is None or used["tokens"] + needed > self.tokens:
            left = max(0, self.tokens - used["tokens"])
            return f"executor.max_tokens reached: the next call may need {needed:,} tokens and {left:,} are left."
        left_usd = max(0, self.micro_usd - used["micro_usd"]) / MICRO
        return f"executor.max_cost_usd reached: the next call may cost more than the ${left_usd:.6f} that is left."


def most_micro_usd(quote: Quote, output_tokens: int) -> int:
    """The most that a call with this output cap can cost, or 0 if its model has no price."""
    millionths = quote.input_tokens * (quote.input_price or 0) + output_tokens * (quote.output_price or 0)
    return divide_rounding_up(millionths, MICRO)
