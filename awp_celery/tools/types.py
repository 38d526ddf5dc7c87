"""What a tool is, what it is handed, and the result that its call gives."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict, TypeVar, cast

from awp_celery.definition.models.capabilities import Sandbox
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.runlog.events import RunSpec
from awp_celery.settings import Settings
from awp_celery.tools.secrets import Secrets, masked_in
from awp_celery.tools.workspace import Workspace

if TYPE_CHECKING:  # `validate` reads a workflow's tools, and should not wait for Redis's client to load
    from awp_celery.sandbox.jobs import DescribeJob, ToolJob
    from awp_celery.store.leases import Lease
    from awp_celery.store.step_store import StepStore
    from awp_celery.store.wakeups import Wait, Woken

T = TypeVar("T")


class ResultJson(TypedDict):
    """AWP's result of a tool call, as the journal holds it and the agent reads it."""

    ok: bool
    # This is like a status of HTTP. `ToolError` lists the usual ones.
    status: int
    # Whatever the tool gave, which may be any JSON value. It is an empty object if the tool gave nothing.
    data: Any
    # This is None exactly when `ok` is true.
    error: str | None
    # What a tool that is a Python function has put under this key.
    log: NotRequired[str]
    # The files that hold the pictures which the tool gives. An agent with vision is shown them.
    pictures: NotRequired[list[str]]
    # What we tell the agent about the result, such as that it is an earlier try's.
    note: NotRequired[str]


class ToolResult(dict[str, Any]):
    """Builds the result of a call, with the fields of `ResultJson`.

    A tool returns one only to set more than its `data`. It is a class of its own so that it can be told from data
    that happens to have the same keys.
    """

    def __init__(
        self,
        data: Any = None,
        *,
        status: int = 200,
        error: str | None = None,
        pictures: Sequence[str] = (),
        note: str = "",
    ) -> None:
        if data is None:
            data = {}
        super().__init__(ResultJson(ok=error is None, status=status, data=data, error=error))
        if pictures:
            self["pictures"] = list(pictures)
        if note:
            self["note"] = note

    def as_json(self) -> ResultJson:
        return cast(ResultJson, self)


@dataclass(frozen=True, slots=True)
class Tool:
    """Something that an agent can call, with what the caller must know to call it safely."""

    name: str
    description: str
    # A JSON Schema. The arguments are checked against it, and its defaults filled in, before `run` is called.
    parameters: Json
    # It takes the arguments and gives the result's `data`, or raises ToolError. It must return by the call's deadline.
    run: Callable[["Call", Json], Any]
    # Whether a call whose outcome was lost in a crash may be made again. Changes to the run's files always may.
    # A function here decides that for each call, from its arguments.
    repeatable: bool | Callable[["Call", Json], bool] = False
    # Whether an agent that may only read, such as a quarantined one, may call it.
    read_only: bool = False
    # Its own time limit, where the usual 30 s does not suit. A limit that the agent's file declares wins.
    seconds: float | None = None
    # This is set if the tool is repeatable under the same call id only, and under another would add a second message
    # or note. What it adds lasts for good, or only until a `retry`, which may start its readers anew.
    cumulative: Literal["for_good", "until_retry"] | None = None
    # Whether it fills in its defaults itself, as an MCP server does. It is then sent none.
    fills_defaults: bool = False


def parameters(required: Iterable[str] = (), **properties: Json) -> Json:
    """The JSON Schema of an object that has these properties and no others."""
    return {
        "type": "object",
        "properties": properties,
        "required": list(required),
        "additionalProperties": False,
    }


def public_arguments(arguments: Json) -> Json:
    """The arguments less `_secrets`, which we give to a Python function and an agent may not set."""
    return {name: value for name, value in arguments.items() if name != "_secrets"}


@dataclass(slots=True)
class Scope:
    """What one attempt at a step lends to all of its tool calls."""

    run: RunSpec
    workflow: Workflow
    settings: Settings
    store: "StepStore"
    # The id of the node or the delegate that makes the calls.
    caller: str
    files: Workspace
    # The limits for model-written code.
    sandbox: Sandbox
    secrets: Secrets
    interrupt: Interrupt
    warn: Callable[[str], None]
    # It calls a tool's function in a subprocess, for at most so many seconds, with no secret in its
    # environment. It raises ToolError if the subprocess crashes or is late.
    run_trusted: Callable[["ToolJob | DescribeJob", float], Any]
    # What is entered here is closed when the attempt ends.
    resources: ExitStack
    # It gives {"payload": ...} or, at the deadline, {}. Until then the step is parked, and the tool later runs
    # again from its top, so it must be repeatable. The id is `call.id`, with a suffix for each further wait.
    wait: Callable[[str, "Wait"], "Woken"]
    # The node that the step is part of, such as a fan-out item's. A manager or a delegate has none.
    node: str | None = None
    # The agent that is at work, which need not be its node's. This is None for an agent without a file.
    agent: Agent | None = None
    # Whether the agent is shown the pictures that a tool gives.
    has_vision: bool = False
    # It takes a source's name and what that has printed, and keeps it with the step. Only the step's thread may
    # call it.
    printed: Callable[[str, str], None] = lambda source, text: None
    _opened: dict[str, Any] = field(default_factory=dict)

    @property
    def lease(self) -> "Lease":
        return self.store.lease

    def masked(self, value: Any, place: str) -> Any:
        """The value without secrets, for a tool to pass on. If it held one, a warning of the run names the place."""
        if self.secrets.are_in(value):
            self.warn(masked_in(f"{place} of {self.caller}"))
        return self.secrets.redact(value)

    def keep_open(self, name: str, opener: Callable[[], AbstractContextManager[T]]) -> T:
        """Open something, such as a session, on first use. It is closed when the attempt ends."""
        if name not in self._opened:
            self._opened[name] = self.resources.enter_context(opener())
        opened: T = self._opened[name]
        return opened


@dataclass(frozen=True, slots=True)
class Call:
    """What a tool is handed for one call, besides the arguments."""

    scope: Scope
    # It is the same when the call is made again after a crash, so it serves as an idempotency key.
    id: str
    # This is a time of `time.monotonic`.
    deadline: float
    # The tools that this call may use through `use`, which checks, counts and journals each like any other.
    usable: Mapping[str, Tool]
    use: Callable[[str, Json], ResultJson]

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())
