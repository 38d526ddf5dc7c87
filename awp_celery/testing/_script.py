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
    model: str
    messages: list[Json] = field(repr=False)  # as sent; on Responses, in Chat Completions' shape
    system: str = field(repr=False)
    prompt: str  # the first user message
    text: str = field(repr=False)  # the text of every message
    tools: list[str]  # as sent: `file.read` arrives as `file_read`
    tool_results: list[Any] = field(repr=False)  # parsed where they are JSON
    pictures: list[str] = field(default_factory=list, repr=False)  # URLs; `data:` for one sent inline
    max_tokens: int | None
    body: Json = field(repr=False)
    headers: dict[str, str] = field(repr=False)  # names in lower case
    received_at: float = field(repr=False)  # time.time()
    input_tokens: int = 0  # the whole prompt, cached or not
    output_tokens: int = 0  # thinking included
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    _hung_up: Callable[[], bool] = field(repr=False)
    # Libraries such as LangGraph take two replies with one id for the same message.
    _reply_id: str = field(default_factory=lambda: token_hex(8), repr=False)

    @property
    def tokens(self) -> int:
        return self.input_tokens + self.output_tokens

    @property
    def abandoned(self) -> bool:
        """Whether the client hung up before it was answered."""
        return self._hung_up()


@dataclass(frozen=True)
class Answer:
    """A reply. A dict is sent as JSON text, and so are a tool call's arguments."""

    content: str | Json = ""
    _: KW_ONLY
    tool_calls: Sequence[tuple[str, Json | str]] = ()
    delay: float = 0  # seconds
    usage: bool = True  # False leaves the usage out of the reply; the call is still billed
    output_tokens: int | None = None  # the reply's length, in place of the counted one
    thinking_tokens: int = 0  # hidden reasoning, which comes first and counts against the output cap
    pace: float = 0  # seconds after each word of the text
    broken_by: "Failure | Drip | Disconnect | None" = None  # what comes in place of the reply's ending

    def __post_init__(self) -> None:
        if self.thinking_tokens < 0 or self.pace < 0:
            raise ValueError("An Answer's thinking_tokens and pace must be 0 or more.")
        if not isinstance(self.broken_by, Failure | Drip | Disconnect | None):
            raise TypeError(f"broken_by takes Failure(...), Drip() or Disconnect(), not {self.broken_by!r}.")


@dataclass(frozen=True)
class Failure:
    """A provider's error. It is not billed."""

    status: int
    message: str = "scripted failure"
    _: KW_ONLY
    code: str | None = None
    retry_after: float | str | None = None
    inside_200: bool = False  # True sends the error in the body of a 200, as some gateways do


@dataclass(frozen=True)
class Drip:
    """A 200 whose body is spaces, or in a stream comments, without end. The prompt is billed."""


@dataclass(frozen=True)
class Disconnect:
    """The connection closes with no reply. The prompt is billed."""


Outcome = Answer | Failure | Drip | Disconnect
Response = Outcome | Json | str
Script = Callable[[Call], Response] | Sequence[Response] | Response
