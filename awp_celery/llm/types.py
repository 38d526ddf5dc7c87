"""What goes into a model call and what comes out, the same for every provider.

Messages are JSON objects:

    {"role": "system" | "user", "content": str}
    {"role": "assistant", "content": str,
     "tool_calls": [{"id": str, "name": str, "arguments": str}],   if it called tools
     "reasoning": {"wire": str, "data": ..., "tokens": int}}       if the provider wants it back
    {"role": "tool", "call_id": str, "content": str, "is_error": bool}

The `to_json` forms are kept in journals, so every later release must still read them.
"""

from dataclasses import dataclass
from typing import Literal, Self

from awp_celery.json_object import Json
from awp_celery.llm import strict_json

ChatMessage = Json
Ending = Literal["stop", "length", "tool_calls", "refusal"]
ErrorKind = Literal[
    "rate_limit",
    "server_error",
    "connection",
    "timeout",
    "interrupted",
    "no_credit",
    "auth_error",
    "context_too_long",
    "bad_request",
    "bad_reply",
    "not_configured",
]

_RETRYABLE_KINDS = frozenset({"rate_limit", "server_error", "connection", "timeout", "bad_reply"})


def tool_result(call_id: str, content: str, is_error: bool = False) -> ChatMessage:
    return {"role": "tool", "call_id": call_id, "content": content, "is_error": is_error}


@dataclass(frozen=True, slots=True)
class ToolSpec:
    name: str
    description: str
    parameters: Json


@dataclass(frozen=True, slots=True)
class ToolCall:
    id: str
    name: str
    arguments: Json | None  # None when `raw_arguments` is not a JSON object
    raw_arguments: str

    @property
    def tool(self) -> str:
        """The tool's own name. One that was not offered still has the form that names have on the wire."""
        return self.name if "." in self.name else self.name.replace("_", ".", 1)

    @classmethod
    def from_json(cls, data: Json) -> Self:
        raw = data["arguments"]
        try:
            arguments = strict_json.loads(raw)
        except ValueError:
            arguments = None
        return cls(data["id"], data["name"], arguments if isinstance(arguments, dict) else None, raw)


@dataclass(frozen=True, slots=True)
class Request:
    """`schema` and `json` are requests that not every provider honours: the prompt states the format too."""

    messages: tuple[ChatMessage, ...]
    schema: Json | None = None
    json: bool = False
    tools: tuple[ToolSpec, ...] = ()
    tool_choice: str | None = None  # "auto", "none", "required" or a tool's name
    parallel_tool_calls: bool | None = None
    temperature: float | None = None
    top_p: float | None = None
    reasoning_effort: str | None = None
    # Under a dollar cap: the input and output rates that were reserved, in micro-dollars per million tokens.
    # The provider is asked to serve it at no more.
    max_price: tuple[int, int] | None = None

    @classmethod
    def for_chat(cls, asked: Json, temperature: float | None) -> Self:
        """From what `LLMClient` was asked, as `compat.completions` words it."""
        messages = asked["messages"]
        return cls(
            tuple(messages),
            schema=asked["schema"],
            # Providers refuse JSON mode unless the prompt asks for JSON.
            json=asked["as_json"] and any("json" in message["content"].lower() for message in messages),
            tools=tuple(ToolSpec(**each) for each in asked["tools"]),
            tool_choice=asked["tool_choice"],
            temperature=temperature,
        )


@dataclass(frozen=True, slots=True)
class Usage:
    """`input_tokens` includes both kinds of cache tokens; `output_tokens` includes reasoning."""

    input_tokens: int
    output_tokens: int
    cached_tokens: int = 0
    cache_write_tokens: int = 0
    cost_micro_usd: int | None = None  # only when the provider reports it
    service_tier: str | None = None  # as the reply names it

    @property
    def total(self) -> int:
        return self.input_tokens + self.output_tokens

    def to_json(self) -> Json:
        data: Json = {"input": self.input_tokens, "output": self.output_tokens}
        if self.cached_tokens:
            data["cached"] = self.cached_tokens
        if self.cache_write_tokens:
            data["cache_write"] = self.cache_write_tokens
        if self.cost_micro_usd is not None:
            data["micro_usd"] = self.cost_micro_usd
        if self.service_tier:
            data["service_tier"] = self.service_tier
        return data

    @classmethod
    def from_json(cls, data: Json) -> Self:
        cached, written = data.get("cached", 0), data.get("cache_write", 0)
        return cls(
            data["input"], data["output"], cached, written, data.get("micro_usd"), data.get("service_tier")
        )


@dataclass(frozen=True, slots=True)
class Reply:
    text: str
    tool_calls: tuple[ToolCall, ...]
    message: ChatMessage  # the assistant turn, to put in the next request as it is
    ending: Ending
    usage: Usage | None  # None means unknown, never zero

    @classmethod
    def from_message(cls, message: ChatMessage, ending: Ending, usage: Usage | None) -> Self:
        calls = tuple(ToolCall.from_json(call) for call in message.get("tool_calls", ()))
        return cls(message["content"], calls, message, ending, usage)

    def to_json(self) -> Json:
        return {"message": self.message, "ending": self.ending, "usage": self.usage and self.usage.to_json()}

    @classmethod
    def from_json(cls, data: Json) -> Self:
        usage = data.get("usage")
        return cls.from_message(data["message"], data["ending"], Usage.from_json(usage) if usage else None)


class ModelError(Exception):
    """A call gave no reply. `message` names the cause and the remedy, and holds no secret."""

    def __init__(
        self,
        kind: ErrorKind,
        message: str,
        retryable: bool | None = None,
        retry_after: float | None = None,
        maybe_billed: bool = False,
        usage: Usage | None = None,
        *,
        status: int | None = None,
        unavailable: bool = False,
        stops: Literal["account", "model"] | None = None,
        before_answer: bool = False,
    ) -> None:
        """`unavailable`: it is what an outage looks like. `stops`: what no further call of the run should go to.

        `before_answer`: the provider ended the call before it sent any of an answer.
        """
        super().__init__(kind, message)
        self.kind = kind
        self.message = message
        self.retryable = kind in _RETRYABLE_KINDS if retryable is None else retryable
        self.retry_after = retry_after
        self.maybe_billed = maybe_billed
        self.usage = usage
        self.status = status
        self.unavailable = unavailable
        self.stops = stops
        self.before_answer = before_answer

    def __str__(self) -> str:
        return self.message

    def to_json(self) -> Json:
        return {
            "kind": self.kind,
            "message": self.message,
            "retryable": self.retryable,
            "retry_after": self.retry_after,
            "maybe_billed": self.maybe_billed,
            "usage": self.usage and self.usage.to_json(),
            "status": self.status,
            "unavailable": self.unavailable,
            "stops": self.stops,
            "before_answer": self.before_answer,
        }

    @classmethod
    def from_json(cls, data: Json) -> Self:
        usage = data.get("usage")
        return cls(
            data["kind"],
            data["message"],
            retryable=data["retryable"],
            retry_after=data.get("retry_after"),
            maybe_billed=data["maybe_billed"],
            usage=Usage.from_json(usage) if usage else None,
            status=data.get("status"),
            unavailable=data.get("unavailable", False),
            stops=data.get("stops"),
            before_answer=data.get("before_answer", False),
        )
