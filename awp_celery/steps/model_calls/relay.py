"""A question that another library has worded. It takes the path of our own, but is routed and sent as it came."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.prices import Price
from awp_celery.llm.relay.answers import Answer
from awp_celery.llm.relay.body import Api, Body
from awp_celery.llm.relay.sending import Sending
from awp_celery.llm.routing import PATHS, Route, at_path, key_variables, route
from awp_celery.llm.streams.sse import Event
from awp_celery.llm.types import ModelError, Reply, Wire
from awp_celery.settings import Settings

_TITLES = {
    "chat": "Chat Completions",
    "responses": "Responses",
    "messages": "Messages",
    "embeddings": "embeddings",
}
# Any other service tier, or none, may turn out to be the dearest.
_CHEAP_TIERS = ("default", "flex")


class Unwanted(Exception):
    """The caller left before its request was sent."""


@dataclass(frozen=True, slots=True)
class Origin:
    """What a library's request came with, besides its body."""

    # The provider whose SDK sent it. A model whose name points to no other goes there.
    maker: str
    # The key that the library gave, unless that was the step's token.
    own_key: str | None = field(repr=False)
    # The headers and the query that are passed on.
    headers: tuple[tuple[str, str], ...]
    query: str

    def route_to(self, model: str, wire: Wire, path: str, settings: Settings) -> Route:
        """Where a request for this model goes, at this path under its provider's base URL. Raises ModelError."""
        environ: Mapping[str, str] = os.environ
        if self.own_key:
            environ = {**environ, **dict.fromkeys(key_variables(settings), self.own_key)}
        target = at_path(route(model, self.maker, environ, settings, wire), path, self.query)
        if self.own_key:
            target = replace(target, key_variable="the key that the workflow's code gave its client")
        return replace(target, headers=tuple((dict(target.headers) | dict(self.headers)).items()))


def route_of_call(settings: Settings, origin: Origin, api: Api, model: str) -> Route:
    """Where a library's call goes. Raises ModelError."""
    wire: Wire = "chat" if api == "embeddings" else api
    path = "/embeddings" if api == "embeddings" else PATHS[wire]
    target = origin.route_to(model, wire, path, settings)
    if api in target.traits.lacks:
        raise ModelError(
            "not_configured",
            f"{target.model} goes to {target.provider}, which has no {_TITLES[api]}, and no request is translated. "
            "Call it with that provider's own SDK, or name another model.",
        )
    return target


class Relay:
    """One request on its way to a provider. `forward` gets the events of its stream as they arrive."""

    def __init__(
        self,
        body: Body,
        route: Callable[[], Route],
        measured: Mapping[str, int],
        forward: Callable[[list[Event]], None],
        is_wanted: Callable[[], bool],
    ) -> None:
        """`measured` has the input tokens of the step's earlier prompts, as `Body.input_bound` takes them."""
        self._is_wanted = is_wanted
        self.body = body
        # It gives where the request goes, or raises ModelError.
        self.route = route
        self._measured = measured
        self._forward = forward
        # The caller has been sent a part of a reply, so no other try can take that one's place.
        self.is_under_way = False
        # What the provider answered to the latest try.
        self.answer: Answer | None = None

    def check_wanted(self) -> None:
        """Raise Unwanted if the caller has left, so that nothing is bought for nobody."""
        if not self._is_wanted():
            raise Unwanted

    def input_bound(self, facts: ModelFacts) -> int:
        return self.body.input_bound(facts, self._measured)

    def priced(self, price: Price, target: Route) -> Price:
        """The price, with the ceilings that the body's own choices call for."""
        if self.body.caches_for_an_hour:
            price = price.with_long_cache_writes()
        elif self.body.asks_for_cache:
            price = price.with_cache_writes()
        has_tiers = target.traits.price_bound == "service_tier" and self.body.api != "embeddings"
        if has_tiers and self.body.fields.get("service_tier") not in _CHEAP_TIERS:
            return price.at_any_tier()
        return price

    def send(
        self,
        target: Route,
        output_tokens: int,
        max_price: tuple[int, int] | None,
        *,
        timeout: float,
        interrupt: Interrupt,
        limits: Limits,
        on_text: Callable[[str], None],
    ) -> Reply:
        """Make one try, in which all the choices together may have `output_tokens`."""
        sending = Sending(self.body, self._pass_on, on_text)
        cap = output_tokens // self.body.choices
        try:
            return sending.send(
                target, cap=cap, max_price=max_price, timeout=timeout, interrupt=interrupt, limits=limits
            )
        finally:
            self.answer = sending.answer

    def _pass_on(self, events: list[Event]) -> None:
        self.is_under_way = True
        self._forward(events)
