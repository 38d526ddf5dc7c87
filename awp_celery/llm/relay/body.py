"""A request's body as a library sent it: what we read from it, and what we add to it."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Literal

from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.bounds import TOOL_CHOICE_CHANGE, TOOL_INSTRUCTIONS, bytes_of
from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.relay.sizes import item_bound
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Wire
from awp_celery.llm.wires import chat
from awp_celery.scratch_names import without_scratch_folders

# What a request asks for. Embeddings have a route of their own beside Chat Completions.
Api = Wire | Literal["embeddings"]

_CAP_FIELDS: dict[Api, tuple[str, ...]] = {
    "chat": ("max_completion_tokens", "max_tokens"),
    "responses": ("max_output_tokens",),
    "messages": ("max_tokens",),
    "embeddings": (),
}
# These fields are read before the conversation, as a part of the prompt.
_HEAD_FIELDS = (
    "model",
    "system",
    "instructions",
    "tools",
    "functions",
    "response_format",
    "text",
    "output_config",
)
# These do not change the answer, and some libraries put a new random id in them each time they run.
_NOT_OF_THE_IDENTITY = (
    "stream",
    "stream_options",
    "metadata",
    "user",
    "safety_identifier",
    "prompt_cache_key",
)
# Libraries move this mark to the latest message, which must not make the earlier ones look new.
_CACHE_MARK = re.compile(r'"cache_control": \{[^{}]*\}, ')
# What providers add to any prompt, in tokens.
_PER_REQUEST = 300
# A tool that its provider defines, such as Claude's computer use, brings a prompt that the body does not show.
_PER_PREDEFINED_TOOL = 2500
_MICRO = 1_000_000
_DIGEST_CHARS = 24


class MalformedBody(ValueError):
    """A body lacks what is needed in order to meter it. The text says what, for the caller."""


class Body:
    """One request's JSON object. Raises MalformedBody if its model, its cap or its number of choices is unusable."""

    def __init__(self, api: Api, fields: Json) -> None:
        self.api = api
        self.fields = fields
        model = fields.get("model")
        if not isinstance(model, str) or not model.strip():
            raise MalformedBody("The request names no `model`.")
        self.model = model
        self._cap_fields = [name for name in _CAP_FIELDS[api] if fields.get(name) is not None]
        # The output cap that the caller gave, if any. Embeddings have no output at all.
        self.cap = 0 if api == "embeddings" else max(map(self._count, self._cap_fields), default=None)
        # Each choice is a reply of its own, which may use the whole cap.
        self.choices = self._count("n") if api == "chat" and fields.get("n") is not None else 1
        self._items_field = "messages" if api in ("chat", "messages") else "input"
        items = fields.get(self._items_field)
        self.items: list[object] = items if isinstance(items, list) else [items]

    def _count(self, name: str) -> int:
        value = self.fields[name]
        if type(value) is not int or value < 1:
            raise MalformedBody(f"`{name}` must be a whole number of 1 or more.")
        return value

    @property
    def wants_stream(self) -> bool:
        return self.api != "embeddings" and bool(self.fields.get("stream"))

    @property
    def wants_usage(self) -> bool:
        """Whether the caller expects usage in its stream. Only on Chat Completions does it have to ask."""
        options = self.fields.get("stream_options")
        return self.api != "chat" or (isinstance(options, dict) and bool(options.get("include_usage")))

    @property
    def least_cap(self) -> int:
        """The provider refuses an output cap below this, since it would not cover the thinking that is asked for."""
        thinking = self.fields.get("thinking")
        budget = thinking.get("budget_tokens") if isinstance(thinking, dict) else None
        return budget + 1 if type(budget) is int else 0

    @property
    def asks_for_cache(self) -> bool:
        return bool(self._cache_marks)

    @property
    def caches_for_an_hour(self) -> bool:
        return any('"1h"' in mark for mark in self._cache_marks)

    @cached_property
    def _cache_marks(self) -> list[str]:
        marks = [_text_of(self.fields["cache_control"])] if self.fields.get("cache_control") else []
        for text in (self._head_text, *self._item_texts):
            marks += _CACHE_MARK.findall(text)
        return marks

    # What it is known by.

    @cached_property
    def identity(self) -> str:
        """A digest that is the same for equal requests, in every release."""
        known = (*_HEAD_FIELDS, *_NOT_OF_THE_IDENTITY, self._items_field)
        others = {name: value for name, value in self.fields.items() if name not in known}
        text = without_scratch_folders(_text_of([self.api, self.prefixes[-1], others]))
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_DIGEST_CHARS]

    @cached_property
    def prefixes(self) -> list[str]:
        """A digest of the prompt without its items, and one of the prompt up to each of them."""
        running = hashlib.sha256()
        digests = []
        for text in (self._head_text, *self._item_texts):
            stable = without_scratch_folders(_CACHE_MARK.sub("", text))
            running.update(stable.encode(errors="replace") + b"\n")
            digests.append(running.hexdigest()[:_DIGEST_CHARS])
        return digests

    @cached_property
    def _head_text(self) -> str:
        return _text_of({name: self.fields[name] for name in _HEAD_FIELDS if name in self.fields})

    @cached_property
    def _item_texts(self) -> list[str]:
        return [_text_of(item) for item in self.items]

    # What it can cost.

    def input_bound(self, facts: ModelFacts, measured: Mapping[str, int]) -> int:
        """The most input tokens that it can be billed.

        `measured` has the input tokens of earlier prompts, by their last prefix. One that this goes on from
        tightens it.
        """
        for count in range(len(self.items), 0, -1):
            if self.prefixes[count] in measured:
                allowance = TOOL_CHOICE_CHANGE if self.fields.get("tools") else 0
                return measured[self.prefixes[count]] + allowance + self._items_bound(count, facts)
        # A field that we do not know may be a part of the prompt on some server.
        others = {name: value for name, value in self.fields.items() if name != self._items_field}
        return _PER_REQUEST + bytes_of(_text_of(others)) + self._hidden_prompt() + self._items_bound(0, facts)

    def _items_bound(self, start: int, facts: ModelFacts) -> int:
        pairs = zip(self.items[start:], self._item_texts[start:], strict=True)
        return sum(item_bound(item, text, facts) for item, text in pairs)

    def _hidden_prompt(self) -> int:
        tools = tools_in(self.fields)
        predefined = [tool for tool in tools if tool.get("type") not in (None, "function", "custom")]
        has_tools = bool(tools or self.fields.get("functions"))
        return TOOL_INSTRUCTIONS * has_tools + _PER_PREDEFINED_TOOL * len(predefined)

    # What is sent.

    def additions(self, route: Route, cap: int, refused: frozenset[str]) -> Json:
        """The fields that we add of our own accord, and can do without or spell otherwise if the server refuses
        them.
        """
        added: Json = {}
        if self.cap is None:
            added[self._usual_cap_field(route, refused)] = cap
        if self.wants_stream and not self.wants_usage and "stream_options" not in refused:
            options = self.fields.get("stream_options")
            added["stream_options"] = (options if isinstance(options, dict) else {}) | {"include_usage": True}
        return added

    def to_send(self, route: Route, cap: int, additions: Json, max_price: tuple[int, int] | None) -> Json:
        """The body as it came, with its output cap no higher than `cap` and its host no dearer than `max_price`."""
        body = self.fields | additions | {"model": route.wire_model}
        for name in self._cap_fields:
            body[name] = min(body[name], cap)
        if self.api == "chat" and self._cap_fields == ["max_completion_tokens"] and route.traits.is_local:
            body["max_tokens"] = body["max_completion_tokens"]  # Ollama ignores the other without a word.
        if max_price and route.traits.price_bound == "max_price":
            body["provider"] = _with_max_price(body.get("provider"), max_price)
        return body

    def _usual_cap_field(self, route: Route, refused: frozenset[str]) -> str:
        if self.api != "chat":
            return _CAP_FIELDS[self.api][0]
        return chat.cap_field(route, refused)


def tools_in(fields: Json) -> list[Json]:
    tools = fields.get("tools")
    return [tool for tool in tools if isinstance(tool, dict)] if isinstance(tools, list) else []


def _with_max_price(preferences: object, max_price: tuple[int, int]) -> Json:
    """OpenRouter's `provider` field, with the lower of our bound on the price and the caller's own."""
    given = preferences if isinstance(preferences, dict) else {}
    bounds = dict(given["max_price"]) if isinstance(given.get("max_price"), dict) else {}
    for name, rate in zip(("prompt", "completion"), max_price, strict=True):
        theirs = bounds.get(name)
        if not isinstance(theirs, int | float) or theirs > rate / _MICRO:
            bounds[name] = rate / _MICRO
    return given | {"max_price": bounds}


def _text_of(value: object) -> str:
    return json.dumps(value, sort_keys=True, ensure_ascii=False)
