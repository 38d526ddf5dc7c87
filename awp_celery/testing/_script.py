"""What a script is given, and what it may answer."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from awp_celery.json_object import Json


@dataclass(eq=False, kw_only=True)
class Call:
    """One request, as the server saw it. The token counts are set once the script has answered."""

    model: str
    messages: list[Json] = field(repr=False)  # as sent
    system: str = field(repr=False)
    prompt: str  # the first user message
    text: str = field(repr=False)  # the text of every message
    tools: list[str]  # as sent: `file.read` arrives as `file_read`
    tool_results: list[Any] = field(repr=False)  # parsed where they are JSON
    max_tokens: int | None
    body: Json = field(repr=False)
    headers: dict[str, str] = field(repr=False)  # names in lower case
    received_at: float = field(repr=False)  # time.time()
    input_tokens: int = 0
    output_tokens: int = 0
    _hung_up: Callable[[], bool] = field(repr=False)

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
    """A 200 whose body is spaces, without end. The prompt is billed."""


@dataclass(frozen=True)
class Disconnect:
    """The connection closes with no reply. The prompt is billed."""


Outcome = Answer | Failure | Drip | Disconnect
Response = Outcome | Json | str
Script = Callable[[Call], Response] | Sequence[Response] | Response
