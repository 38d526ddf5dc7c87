"""What goes into a model call and what comes out, the same for every provider.

The TypedDicts here are kept in journals, so every later release must still read them. The id of a conversation's next
turn is a digest of the reply's message, and format 1's call ids are digests of the field names of `Request`.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NotRequired, Self, TypedDict

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.overflow import Overflow
from awp_celery.read_only import read_only

if TYPE_CHECKING:
    from awp_celery.runlog.tool_specs import ToolDescription

# The format in which a provider is asked and answers: OpenAI's Chat Completions or Responses, or Anthropic's Messages.
Wire = Literal["chat", "responses", "messages"]
# Why a model stopped writing.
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
# What no further call of a run should go to: any model under this key, or only this model.
Stopped = Literal["account", "model"]

_RETRYABLE_KINDS = frozenset({"rate_limit", "server_error", "connection", "timeout", "bad_reply"})


class StoredToolCall(TypedDict):
    id: str
    name: str
    # The text as the model wrote it, which need not be valid JSON.
    arguments: str


class Reasoning(TypedDict):
    """A model's reasoning, which its provider wants back in the later turns of a conversation with tools."""

    wire: Wire
    # The provider and the model, which alone are sent it. Format 1 did not note them.
    made_by: NotRequired[str]
    # Its shape is that wire format's own.
    data: Any
    # The most that it can be billed when it is sent back.
    tokens: int


class Picture(TypedDict):
    """A file that a model is shown. A conversation only names it, so that it is stored once for the whole run."""

    path: str
    # The digest of its content. A file of the workflow's own never changes, and has none.
    digest: str | None
    format: str
    # Its width and its height, unless they cannot be read.
    pixels: list[int] | None


class ChatMessage(TypedDict):
    """One message of a conversation with a model."""

    role: Literal["system", "user", "assistant", "tool"]
    content: str
    # A user's or a tool's message that holds more than text has these, in the shapes of Chat Completions. They are
    # sent in place of `content`, which has their text alone.
    parts: NotRequired[list[Json]]
    # The files that it shows after its text. They are turned into `parts` when the request is sent.
    pictures: NotRequired[list[Picture]]
    # An assistant's message may have these, in a conversation with tools.
    tool_calls: NotRequired[list[StoredToolCall]]
    reasoning: NotRequired[Reasoning]
    # A tool's message always has these.
    call_id: NotRequired[str]
    is_error: NotRequired[bool]


class StoredUsage(TypedDict):
    """A `Usage`, less its fields that are at their defaults."""

    input: int
    output: int
    cached: NotRequired[int]
    cache_write: NotRequired[int]
    micro_usd: NotRequired[int]
    service_tier: NotRequired[str]


class StoredReply(TypedDict):
    message: ChatMessage
    ending: Ending
    usage: StoredUsage | None


class StoredError(TypedDict):
    """A `ModelError`. An earlier release may not have written the fields that are not required."""

    kind: ErrorKind
    message: str
    retryable: bool
    retry_after: NotRequired[float | None]
    maybe_billed: bool
    usage: StoredUsage | None
    status: NotRequired[int | None]
    unavailable: NotRequired[bool]
    stops: NotRequired[Stopped | None]
    before_answer: NotRequired[bool]


class ChatRequest(TypedDict):
    """What a workflow's own code has asked of `LLMClient`. `usercode.completions` builds it."""

    messages: list[ChatMessage]
    tools: list["ToolDescription"]
    tool_choice: str | None
    as_json: bool
    schema: Json | None


def tool_result(call_id: str, content: str, is_error: bool = False) -> ChatMessage:
    return {"role": "tool", "call_id": call_id, "content": content, "is_error": is_error}


@dataclass(frozen=True, slots=True)
class ToolSpec:
    """A tool as it is offered to a model. `parameters` is a JSON Schema."""

    name: str
    description: str
    parameters: Json


@dataclass(frozen=True, slots=True)
class ToolCall:
    """A model's request to run a tool."""

    id: str
    name: str
    # This is None when `raw_arguments` is not a JSON object.
    arguments: Json | None
    raw_arguments: str

    @property
    def tool(self) -> str:
        """The tool's dotted name. A tool that was not offered arrives with `_` for its dot, as on the wire."""
        return self.name if "." in self.name else self.name.replace("_", ".", 1)

    @classmethod
    def from_json(cls, data: StoredToolCall) -> Self:
        raw = data["arguments"]
        try:
            parsed = strict_json.loads(raw, marks_rounded=True)
        except ValueError:
            parsed = None
        arguments = parsed if isinstance(parsed, dict) else None
        return cls(data["id"], data["name"], arguments, raw)


@dataclass(frozen=True, slots=True)
class SentAgain:
    """The parts of a request that later requests will begin with. The tools and the system prompt always are."""

    # Other conversations begin with this many characters of the first user message, as a manager's turns do.
    opening_chars: int = 0
    # The next turn of this conversation repeats all of its messages.
    conversation: bool = False


@read_only
class Request:
    """What a model is asked. Not every provider honours `schema` and `json`, so the prompt states the format too."""

    messages: tuple[ChatMessage, ...]
    schema: Json | None = None
    json: bool = False
    tools: tuple[ToolSpec, ...] = ()
    tool_choice: str | None = None  # "auto", "none", "required" or a tool's name
    parallel_tool_calls: bool | None = None
    temperature: float | None = None
    top_p: float | None = None
    reasoning_effort: str | None = None
    # Under a dollar cap, these are the input and output rates that were reserved, in micro-dollars per million
    # tokens. The provider is asked to serve the call at no more.
    max_price: tuple[int, int] | None = None
    # What a later request will begin with, and is therefore worth a provider's cache.
    sent_again: SentAgain | None = None

    @property
    def wants_json(self) -> bool:
        return self.json or self.schema is not None

    @classmethod
    def for_chat(cls, asked: ChatRequest, temperature: float | None) -> Self:
        """Build the request for what a workflow's own code has asked."""
        messages = asked["messages"]
        # Providers refuse JSON mode unless the prompt asks for JSON.
        in_json_mode = asked["as_json"] and any("json" in message["content"].lower() for message in messages)
        return cls(
            tuple(messages),
            schema=asked["schema"],
            json=in_json_mode,
            tools=tuple(ToolSpec(**each) for each in asked["tools"]),
            tool_choice=asked["tool_choice"],
            temperature=temperature,
        )


@read_only
class Usage:
    """What a call was billed. `input_tokens` includes both kinds of cache tokens, and `output_tokens` reasoning."""

    input_tokens: int
    output_tokens: int
    cached_tokens: int = 0
    cache_write_tokens: int = 0
    # These two are set only if the provider's reply gives them.
    cost_micro_usd: int | None = None
    service_tier: str | None = None

    @property
    def total(self) -> int:
        return self.input_tokens + self.output_tokens

    def to_json(self) -> StoredUsage:
        data: StoredUsage = {"input": self.input_tokens, "output": self.output_tokens}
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
    def from_json(cls, data: StoredUsage) -> Self:
        return cls(
            input_tokens=data["input"],
            output_tokens=data["output"],
            cached_tokens=data.get("cached", 0),
            cache_write_tokens=data.get("cache_write", 0),
            cost_micro_usd=data.get("micro_usd"),
            service_tier=data.get("service_tier"),
        )


@read_only
class Reply:
    """What a model answered."""

    text: str
    tool_calls: tuple[ToolCall, ...]
    # The assistant's turn, to put in the next request as it is.
    message: ChatMessage
    ending: Ending
    # None means that the bill is unknown, never that it is zero.
    usage: Usage | None

    @classmethod
    def from_message(cls, message: ChatMessage, ending: Ending, usage: Usage | None) -> Self:
        calls = tuple(ToolCall.from_json(call) for call in message.get("tool_calls", ()))
        return cls(message["content"], calls, message, ending, usage)

    def to_json(self) -> StoredReply:
        usage = self.usage.to_json() if self.usage else None
        return {"message": self.message, "ending": self.ending, "usage": usage}

    @classmethod
    def from_json(cls, data: StoredReply) -> Self:
        return cls.from_message(data["message"], data["ending"], _usage_from(data.get("usage")))


class ModelError(Exception):
    """A call gave no reply. `message` names the cause and the remedy, and holds no secret.

    Its other attributes tell the caller what to do about it:

        retryable       Another try may succeed. Unless it is given, it follows from `kind`.
        retry_after     The seconds that the provider asked to be left alone for.
        maybe_billed    The provider may charge for the call. `usage` is set if it said how much.
        status          The HTTP status, if an answer came.
        unavailable     This is what an outage looks like.
        stops           What no further call of the run should go to.
        before_answer   The provider ended the call before it sent any of an answer.
        overflow        What the provider said of a request that was too long. It is not stored.
    """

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
        stops: Stopped | None = None,
        before_answer: bool = False,
        overflow: Overflow | None = None,
    ) -> None:
        super().__init__(kind, message)
        if retryable is None:
            retryable = kind in _RETRYABLE_KINDS
        self.kind = kind
        self.message = message
        self.retryable = retryable
        self.retry_after = retry_after
        self.maybe_billed = maybe_billed
        self.usage = usage
        self.status = status
        self.unavailable = unavailable
        self.stops = stops
        self.before_answer = before_answer
        self.overflow = overflow

    def __str__(self) -> str:
        return self.message

    def to_json(self) -> StoredError:
        return {
            "kind": self.kind,
            "message": self.message,
            "retryable": self.retryable,
            "retry_after": self.retry_after,
            "maybe_billed": self.maybe_billed,
            "usage": self.usage.to_json() if self.usage else None,
            "status": self.status,
            "unavailable": self.unavailable,
            "stops": self.stops,
            "before_answer": self.before_answer,
        }

    @classmethod
    def from_json(cls, data: StoredError) -> Self:
        return cls(
            data["kind"],
            data["message"],
            retryable=data["retryable"],
            retry_after=data.get("retry_after"),
            maybe_billed=data["maybe_billed"],
            usage=_usage_from(data.get("usage")),
            status=data.get("status"),
            unavailable=data.get("unavailable", False),
            stops=data.get("stops"),
            before_answer=data.get("before_answer", False),
        )


def _usage_from(stored: StoredUsage | None) -> Usage | None:
    return Usage.from_json(stored) if stored else None
