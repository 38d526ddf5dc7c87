"""`Team`, with which an agent.py grows the graph, and spawns and steers other agents.

Each method only calls a tool. The tools themselves are in `steps/agent/team/`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NotRequired, Required, TypedDict, Unpack

from awp_celery.json_object import Json
from awp_celery.usercode.parent import use_tool

if TYPE_CHECKING:
    from awp_celery.steps.agent.team.spawning import Answer

Outcome = Literal["replied", "timed_out", "target_failed", "target_cancelled"]


class _Profile(TypedDict, total=False):
    """What can be said of an agent, whether it is added as a node or spawned."""

    agent: str
    """One of the workflow's agents. Without this, it has the caller's model and at most the caller's tools."""
    tools: Sequence[str]
    """Narrows the tools that it would have had."""
    untrusted: bool
    """It reads untrusted content, so it may only use tools that read."""
    context: Literal["none", "system", "full"]
    """What it is shown beside its dependencies' results: nothing, the caller's system prompt, or that and the state."""
    output_schema: Json
    """The JSON Schema of its result."""
    max_turns: int
    """The most turns of its conversation. This can only lower what it would have had."""
    max_seconds: float
    """Its time limit. This too can only lower what it would have had."""


class NewNode(_Profile, total=False):
    """A node for `Team.add_nodes` or `Team.start`. Only `id` and `task` are required.

    Its result goes in the run's state under its `id`. It may also have the keys `agent`, `tools`, `untrusted`,
    `context`, `output_schema`, `max_turns` and `max_seconds`.
    """

    id: Required[str]
    """The node's name."""
    task: Required[str]
    """What it is to do."""
    depends_on: Sequence[str]
    """The ids of nodes in the same batch, in an earlier one, or in the workflow's graph."""
    policy: Literal["all_succeed", "accept_partial", "all_terminal", "optional"]
    """What has to become of those for it to run. The default is `all_succeed`, and `optional` never waits."""


class Budget(TypedDict):
    """What is set aside for a spawned agent. It is reserved whole, or the spawn is refused."""

    tokens: NotRequired[int]
    usd: NotRequired[float]
    tool_calls: NotRequired[int]


class SpawnOptions(_Profile, total=False):
    """The keyword arguments of `Team.spawn` and `Team.ask`."""

    name: str
    budget: Budget
    # A second spawn with the same key gives the same agent.
    key: str
    # For an analyst, the handle of the agent whose trace it may read.
    trace_of: str


@dataclass(frozen=True, kw_only=True)
class TeamAnswer:
    """What came of waiting for a spawned agent.

    Only the outcome `replied` has a `result`. After `timed_out` the agent lives on, and its `handle` can be joined
    again. After `target_failed` or `target_cancelled`, `message` says why.
    """

    handle: str
    """Names the agent, for `join`, `steer` and `cancel`."""
    outcome: Outcome
    """It is `replied`, `timed_out`, `target_failed` or `target_cancelled`."""
    result: Json | None = None
    """The agent's result, if it replied."""
    message: str | None = None
    """Why there is no result."""


@dataclass(frozen=True, kw_only=True)
class TeamEvent:
    """What `Team.await_event` heard. Its `kind` is one of:

    - `settled`: the agent with this `handle` has ended, and `answer` says how.
    - `question`: that agent asks `text`, and waits for `Team.steer` to answer.
    - `finding`: that agent reports `text`, and goes on.
    - `idle`: none of the caller's agents is running.
    - `pending`: the timeout came first.
    """

    kind: Literal["settled", "question", "finding", "idle", "pending"]
    """What happened."""
    handle: str | None = None
    """Names the agent that it happened to."""
    answer: TeamAnswer | None = None
    """How that agent ended, for `settled`."""
    text: str | None = None
    """The question or the finding."""


class Team:
    """Lets an agent.py add nodes to its graph, and spawn, await and steer other agents.

        team = Team()
        handle = team.spawn("Find this week's prices.")
        answer = team.join(handle, timeout=300)
        if answer.outcome == "replied":
            print(answer.result)

    Each method calls one tool, which the agent's file must grant: `workflow.*` to add nodes, and `team.*`, or the role
    `driver`, to spawn. A refusal raises `ToolRefused`. When `run` starts again from the top, each call gives the answer
    that it gave before, so no agent is started twice. Timeouts are in seconds, and no wait holds a worker's slot.
    """

    def add_nodes(self, nodes: Iterable[NewNode]) -> Json:
        """Add nodes to the running graph, all of them or none. Those that are ready start at once.

        The answer has their ids under `added`, the room that the run has left under `headroom`, and a `note` if some
        cannot run. A delegation loop has no graph, so there nothing is added: use `start`.
        """
        return dict(use_tool("workflow.add_nodes", nodes=list(nodes)))

    def start(self, nodes: Iterable[NewNode]) -> Json:
        """Have these nodes run, in a graph or in a delegation loop.

        In a graph this is `add_nodes`, and the answer has `merged` true. In a delegation loop it runs them as a child
        run and waits. The answer then has, by id, their results under `completed` and their errors under `failed`.
        """
        return dict(use_tool("workflow.start", nodes=list(nodes)))

    def spawn(self, task: str, **options: Unpack[SpawnOptions]) -> str:
        """Start an agent as a child run, and give its handle. It is cancelled if it outlasts the caller's step."""
        return str(use_tool("team.spawn", task=task, **options)["handle"])

    def ask(self, task: str, *, timeout: float, **options: Unpack[SpawnOptions]) -> TeamAnswer:
        """Spawn an agent and join it."""
        return _answer(use_tool("team.ask", task=task, timeout=timeout, **options))

    def join(self, handle: str, *, timeout: float | None = None) -> TeamAnswer:
        """Wait for a spawned agent to end, and bring its files into this run."""
        return _answer(use_tool("team.join", handle=handle, timeout=timeout))

    def cancel(self, handle: str) -> bool:
        """Stop a spawned agent. Gives False if it had already ended."""
        return bool(use_tool("team.cancel", handle=handle)["cancelled"])

    def steer(self, handle: str, instruction: str) -> bool:
        """Give a spawned agent an instruction, or the answer to its question. It reads that before its next call.

        Gives False if that cannot be delivered, because the agent has settled or is not the built-in agent.
        """
        return bool(use_tool("team.steer", handle=handle, instruction=instruction)["delivered"])

    def await_event(self, *, timeout: float | None = None) -> TeamEvent:
        """Wait until one of the caller's agents settles, asks a question or reports a finding. Questions come first."""
        event = use_tool("team.await_event", timeout=timeout)
        answer = _answer(event) if event["kind"] == "settled" else None
        return TeamEvent(
            kind=event["kind"], handle=event.get("handle"), answer=answer, text=event.get("text")
        )

    def report(self, text: str) -> None:
        """Tell the agent that spawned this one, which is its driver, of a finding."""
        use_tool("driver.report", text=text)

    def ask_driver(self, text: str, *, timeout: float | None = None) -> str:
        """Ask the agent that spawned this one a question, and give its answer.

        If none comes within `timeout`, which is ten minutes unless it is given, this raises `ToolRefused`.
        """
        return str(use_tool("driver.ask", text=text, timeout=timeout)["answer"])

    def read_trace(self) -> list[Json]:
        """For an analyst, give the tool calls and results of its dependencies, or of the agent in its `trace_of`."""
        return list(use_tool("trace.read")["trace"])


def _answer(data: "Answer") -> TeamAnswer:
    return TeamAnswer(
        handle=data["handle"], outcome=data["outcome"], result=data.get("result"), message=data.get("message")
    )
