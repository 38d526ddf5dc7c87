"""For agent.py: grow the graph, and spawn and steer other agents.

Each method is the tool of the same name, so the agent's file has to grant it, and a replay gives the same answer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NotRequired, Required, TypedDict, Unpack

from awp_celery.json_object import Json
from awp_celery.usercode.parent import use_tool

Outcome = Literal["replied", "timed_out", "target_failed", "target_cancelled"]


class _Profile(TypedDict, total=False):
    agent: str
    tools: Sequence[str]
    untrusted: bool
    context: Literal["none", "system", "full"]
    output_schema: Json
    max_turns: int
    max_seconds: float


class NewNode(_Profile, total=False):
    id: Required[str]
    task: Required[str]
    depends_on: Sequence[str]
    policy: Literal["all_succeed", "accept_partial", "all_terminal", "optional"]


class Budget(TypedDict):
    tokens: NotRequired[int]
    usd: NotRequired[float]
    tool_calls: NotRequired[int]


class SpawnOptions(_Profile, total=False):
    name: str
    budget: Budget
    key: str
    trace_of: str


@dataclass(frozen=True, kw_only=True)
class TeamAnswer:
    handle: str
    outcome: Outcome
    result: Json | None = None
    message: str | None = None


@dataclass(frozen=True, kw_only=True)
class TeamEvent:
    kind: Literal["settled", "question", "finding", "idle", "pending"]
    handle: str | None = None
    answer: TeamAnswer | None = None  # when one has settled
    text: str | None = None  # a question or a finding


class Team:
    """A refusal raises ToolRefused."""

    def add_nodes(self, nodes: Iterable[NewNode]) -> Json:
        """Gives `added`, `note` and `headroom`."""
        return dict(use_tool("workflow.add_nodes", nodes=list(nodes)))

    def start(self, nodes: Iterable[NewNode]) -> Json:
        return dict(use_tool("workflow.start", nodes=list(nodes)))

    def spawn(self, task: str, **options: Unpack[SpawnOptions]) -> str:
        """Gives the child's handle."""
        return str(use_tool("team.spawn", task=task, **options)["handle"])

    def ask(self, task: str, *, timeout: float, **options: Unpack[SpawnOptions]) -> TeamAnswer:
        return _answer(use_tool("team.ask", task=task, timeout=timeout, **options))

    def join(self, handle: str, *, timeout: float | None = None) -> TeamAnswer:
        return _answer(use_tool("team.join", handle=handle, timeout=timeout))

    def cancel(self, handle: str) -> bool:
        return bool(use_tool("team.cancel", handle=handle)["cancelled"])

    def steer(self, handle: str, instruction: str) -> bool:
        return bool(use_tool("team.steer", handle=handle, instruction=instruction)["delivered"])

    def await_event(self, *, timeout: float | None = None) -> TeamEvent:
        event = use_tool("team.await_event", timeout=timeout)
        answer = _answer(event) if event["kind"] == "settled" else None
        return TeamEvent(
            kind=event["kind"], handle=event.get("handle"), answer=answer, text=event.get("text")
        )

    def report(self, text: str) -> None:
        use_tool("driver.report", text=text)

    def ask_driver(self, text: str, *, timeout: float | None = None) -> str:
        return str(use_tool("driver.ask", text=text, timeout=timeout)["answer"])

    def read_trace(self) -> list[Json]:
        return list(use_tool("trace.read")["trace"])


def _answer(data: Json) -> TeamAnswer:
    return TeamAnswer(
        handle=data["handle"], outcome=data["outcome"], result=data.get("result"), message=data.get("message")
    )
