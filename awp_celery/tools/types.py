"""What a tool is, and what it is handed."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from awp_celery.definition.models.capabilities import Sandbox
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.runlog.events import RunSpec
from awp_celery.settings import Settings
from awp_celery.tools.secrets import Secrets
from awp_celery.tools.workspace import Workspace

if TYPE_CHECKING:  # `validate` reads a workflow's tools, and should not wait for Redis's client to load
    from awp_celery.store.leases import Lease
    from awp_celery.store.step_store import StepStore
    from awp_celery.store.wakeups import Wait

T = TypeVar("T")


class Envelope(dict[str, Any]):
    """AWP's result of a call. A tool returns one only to set more than its `data`."""

    def __init__(self, data: Any = None, *, status: int = 200, error: str | None = None) -> None:
        super().__init__(ok=error is None, status=status, data={} if data is None else data, error=error)


@dataclass(frozen=True, slots=True)
class Tool:
    name: str
    description: str
    # JSON Schema. Arguments are checked against it, and its defaults filled in, before `run` is called.
    parameters: Json
    # Gives the envelope's `data`, or raises ToolError. It must return by `call.seconds_left`.
    run: Callable[["Call", Json], Any]
    # Whether a call whose outcome was lost in a crash may be made again. Changes to the run's files always may.
    repeatable: bool | Callable[["Call", Json], bool] = False
    read_only: bool = False
    # Its own time limit, where the usual 30 s does not suit. A limit that the agent's file declares wins.
    seconds: float | None = None
    # Repeatable under the same call id only: under another it would add a second message or note. What it adds
    # lasts for good, or only until a `retry`, which may start its readers anew.
    cumulative: Literal["for_good", "until_retry"] | None = None


def parameters(required: Iterable[str] = (), **properties: Json) -> Json:
    return {
        "type": "object",
        "properties": properties,
        "required": list(required),
        "additionalProperties": False,
    }


@dataclass(slots=True)
class Scope:
    """What one attempt at a step lends to all of its tool calls."""

    run: RunSpec
    workflow: Workflow
    settings: Settings
    store: "StepStore"
    # The node's or worker's id.
    caller: str
    files: Workspace
    # The limits for model-written code.
    sandbox: Sandbox
    secrets: Secrets
    interrupt: Interrupt
    warn: Callable[[str], None]
    # Runs a job of `usercode.host` in a child process, for at most so many seconds, with no secret in its
    # environment. Raises ToolError if the child crashes or is late.
    run_trusted: Callable[[Json, float], Any]
    resources: ExitStack
    # Gives {"payload": ...} or, at the deadline, {}. Until then the step is parked, and the tool later runs
    # again from its top, so it must be repeatable. The id is `call.id`, with a suffix for each further wait.
    wait: Callable[[str, "Wait"], Json]
    # The node that the step is part of, such as a fan-out item's. None for a manager or a worker.
    node: str | None = None
    # The file of the agent that is at work, which need not be its node's. None for one without a file.
    agent: Agent | None = None
    _opened: dict[str, Any] = field(default_factory=dict)

    @property
    def lease(self) -> "Lease":
        return self.store.lease

    def keep_open(self, name: str, opener: Callable[[], AbstractContextManager[T]]) -> T:
        """Open something, such as a session, on first use. It is closed when the attempt ends."""
        if name not in self._opened:
            self._opened[name] = self.resources.enter_context(opener())
        opened: T = self._opened[name]
        return opened


@dataclass(frozen=True, slots=True)
class Call:
    scope: Scope
    # The same when the call is made again after a crash, so it serves as an idempotency key.
    id: str
    deadline: float  # by time.monotonic
    # The tools that this call may use through `use`, which checks, counts and journals each like any other.
    usable: Mapping[str, Tool]
    use: Callable[[str, Json], Json]

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())
