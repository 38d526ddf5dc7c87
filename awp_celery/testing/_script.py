"""What a script is given, and what it may answer."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from secrets import token_hex
from typing import Any, Literal

from awp_celery.json_object import Json

WireName = Literal["chat", "responses", "messages"]


@dataclass(eq=False, kw_only=True)
class Call:
    """One request, as the server saw it. The token counts are set once the script has answered."""

    wire: WireName = "chat"
    """The API in which it was asked: `chat`, `responses` or `messages`."""
    model: str
    """The name of the model that was asked for."""
    messages: list[Json] = field(repr=False)
    """The messages as they were sent. Those of Responses are put in the shape of Chat Completions."""
    system: str = field(repr=False)
    """The system prompt."""
    prompt: str
    """The first user message."""
    text: str = field(repr=False)
    """The text of every message."""
    tools: list[str]
    """The names of the tools on offer, as they were sent. `file.read` arrives as `file_read`."""
    tool_results: list[Any] = field(repr=False)
    """The results of earlier tool calls, parsed where they are JSON."""
    pictures: list[str] = field(default_factory=list, repr=False)
    """The URL of each picture. One that was sent inline starts with `data:`."""
    max_tokens: int | None
    """The request's cap on output tokens, if it has one."""
    body: Json = field(repr=False)
    """The whole body of the request."""
    headers: dict[str, str] = field(repr=False)
    """Its headers, with their names in lower case."""
    received_at: float = field(repr=False)
    """When it arrived, as `time.time()` gives it."""
    input_tokens: int = 0
    """The tokens of the whole prompt, cached or not."""
    output_tokens: int = 0
    """The tokens of the reply, thinking included."""
    cache_read_tokens: int = 0
    """The input tokens that were read from the prompt cache."""
    cache_write_tokens: int = 0
    """The input tokens that were written to it."""
    _hung_up: Callable[[], bool] = field(repr=False)
    # Libraries such as LangGraph take two replies with one id for the same message.
    _reply_id: str = field(default_factory=lambda: token_hex(8), repr=False)

    @property
    def tokens(self) -> int:
        """The input and output tokens together."""
        return self.input_tokens + self.output_tokens

    @property
    def abandoned(self) -> bool:
        """Whether the client hung up before it was answered."""
        return self._hung_up()


@dataclass(frozen=True)
class Answer:
    """A reply. A dict is sent as JSON text, and so are a tool call's arguments."""

    content: str | Json = ""
    """The reply's text, or an object to send as JSON text."""
    _: KW_ONLY
    tool_calls: Sequence[tuple[str, Json | str]] = ()
    """The tools that the reply calls, each as a name and its arguments."""
    delay: float = 0
    """How many seconds the server waits before it answers."""
    usage: bool = True
    """If this is false, the reply does not say what it used. The call is still billed."""
    output_tokens: int | None = None
    """The reply's length in tokens, in place of the counted one."""
    thinking_tokens: int = 0
    """The tokens of hidden reasoning, which come first and count against the output cap."""
    pace: float = 0
    """How many seconds the server waits after each word of the text."""
    broken_by: "Failure | Drip | Disconnect | None" = None
    """What comes in place of the reply's ending."""

    def __post_init__(self) -> None:
        if self.thinking_tokens < 0 or self.pace < 0:
            raise ValueError("An Answer's thinking_tokens and pace must be 0 or more.")
        if not isinstance(self.broken_by, Failure | Drip | Disconnect | None):
            raise TypeError(f"broken_by takes Failure(...), Drip() or Disconnect(), not {self.broken_by!r}.")


@dataclass(frozen=True)
class Failure:
    """A provider's error. It is not billed."""

    status: int
    """The HTTP status, such as 429."""
    message: str = "scripted failure"
    """The error's text."""
    _: KW_ONLY
    code: str | None = None
    """The provider's code for the error, such as `insufficient_quota`."""
    retry_after: float | str | None = None
    """The value of the `Retry-After` header."""
    inside_200: bool = False
    """If this is true, the error is sent in the body of a 200, as some gateways do."""


@dataclass(frozen=True)
class Drip:
    """A 200 whose body is spaces, or in a stream comments, without end. The prompt is billed."""


@dataclass(frozen=True)
class Disconnect:
    """The connection closes with no reply. The prompt is billed."""


Outcome = Answer | Failure | Drip | Disconnect
Response = Outcome | Json | str
Script = Callable[[Call], Response] | Sequence[Response] | Response
