"""The tools that act on the calling step's own run: `workflow.*`, `team.*`, `driver.*` and `trace.read`.

The other built-in tools need only a `Call`. These need the step's `Attempt` too, so each step makes its own.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from awp_celery.json_object import Json
from awp_celery.steps.agent.team import growing, reporting, traces
from awp_celery.steps.agent.team.batches import NODE, PROFILE, TAKEN_IN_A_CHILD_RUN, agent_of, checked_batch
from awp_celery.steps.agent.team.spawning import Answer, AwaitedEvent, Lend, Spawner, answer_of
from awp_celery.steps.attempt import Attempt
from awp_celery.tools.types import Call, Tool, parameters

Owner = TypeVar("Owner")

_TEXT = {"type": "string"}
_AMOUNT = {"type": "number", "minimum": 0}
_NODES = parameters(["nodes"], nodes={"type": "array", "items": NODE})
_SPAWN: dict[str, Json] = {
    **PROFILE,
    "name": _TEXT,
    "budget": parameters(tokens=_AMOUNT, usd=_AMOUNT, tool_calls=_AMOUNT),
    "key": {**_TEXT, "description": "The same key gives the same agent."},
    "trace_of": {**_TEXT, "description": "For an analyst: the handle whose trace it may read."},
}
_QUESTION_SECONDS = 600


class _Row(NamedTuple, Generic[Owner]):
    """A tool whose function still lacks its first argument, which belongs to one step."""

    name: str
    description: str
    schema: Json
    run: Callable[[Owner, Call, Json], Mapping[str, object]]

    def tool_for(self, owner: Owner) -> Tool:
        run = partial(self.run, owner)
        # Each counts as read-only, because all that a read-only agent starts is read-only too.
        return Tool(self.name, self.description, self.schema, run, repeatable=True, read_only=True)


def team_tools(attempt: Attempt, lend: Lend) -> dict[str, Tool]:
    """This step's team tools by name, granted or not. Only a spawned agent has those that speak to a driver."""
    spawner = Spawner(attempt, lend)
    tools = [row.tool_for(spawner) for row in _STARTING]
    tools.append(_READ_TRACE.tool_for(attempt))
    if attempt.is_spawned:
        tools += [row.tool_for(attempt) for row in _REPORTING]
    return {tool.name: tool for tool in tools}


def _spawn(spawner: Spawner, call: Call, arguments: Json) -> Json:
    profile = {key: arguments[key] for key in PROFILE if key in arguments}
    asked = {"id": arguments.get("name") or _usual_name(arguments), **profile}
    (node,) = checked_batch(spawner.attempt, [asked], TAKEN_IN_A_CHILD_RUN)
    if "trace_of" in arguments:
        spawner.check_is_own(call, arguments["trace_of"])
        node["trace_of"] = arguments["trace_of"]
    agent = agent_of(spawner.attempt, node.get("agent"))
    # Only the built-in agent looks for its driver's instructions.
    listens = agent is None or agent.is_built_in
    handle = spawner.spawn(
        call, [node], listens=listens, key=arguments.get("key"), budget=arguments.get("budget")
    )
    return {"handle": handle}


def _usual_name(arguments: Json) -> str:
    """The id of a spawned agent that was given no name, which is made from the name of its folder."""
    folder = arguments.get("agent", "helper").rpartition("/")[2]
    return re.sub(r"[^A-Za-z0-9_-]", "_", folder)


def _ask(spawner: Spawner, call: Call, arguments: Json) -> Answer:
    handle = _spawn(spawner, call, arguments)["handle"]
    child = spawner.join(call, handle, arguments["timeout"])
    return answer_of(handle, child)


def _join(spawner: Spawner, call: Call, arguments: Json) -> Answer:
    handle = arguments["handle"]
    child = spawner.join(call, handle, arguments.get("timeout"))
    return answer_of(handle, child)


def _await_event(spawner: Spawner, call: Call, arguments: Json) -> AwaitedEvent:
    return spawner.next_event(call, arguments.get("timeout"))


def _steer(spawner: Spawner, call: Call, arguments: Json) -> Json:
    return {"delivered": spawner.steer(call, arguments["handle"], arguments["instruction"])}


def _cancel(spawner: Spawner, call: Call, arguments: Json) -> Json:
    handle = arguments["handle"]
    return {"handle": handle, "cancelled": spawner.cancel(call, handle)}


_STARTING: tuple[_Row[Spawner], ...] = (
    _Row(
        "workflow.add_nodes", "Add nodes to the running graph. They start at once.", _NODES, growing.add_nodes
    ),
    _Row(
        "workflow.start",
        "Run a graph of these nodes, or merge them into the running one.",
        _NODES,
        growing.start,
    ),
    _Row("team.spawn", "Start an agent, and get its handle.", parameters(["task"], **_SPAWN), _spawn),
    _Row(
        "team.ask",
        "Start an agent and wait for its reply.",
        parameters(["task", "timeout"], timeout=_AMOUNT, **_SPAWN),
        _ask,
    ),
    _Row("team.join", "Wait for one agent.", parameters(["handle"], timeout=_AMOUNT, handle=_TEXT), _join),
    _Row(
        "team.await_event",
        "Wait until one of your agents settles, asks or reports.",
        parameters(timeout=_AMOUNT),
        _await_event,
    ),
    _Row(
        "team.steer",
        "Instruct an agent, or answer its question.",
        parameters(["handle", "instruction"], instruction=_TEXT, handle=_TEXT),
        _steer,
    ),
    _Row("team.cancel", "Stop an agent.", parameters(["handle"], handle=_TEXT), _cancel),
)
_READ_TRACE = _Row("trace.read", "Read the trace you are to analyse.", parameters(), traces.read_trace)
_REPORTING: tuple[_Row[Attempt], ...] = (
    _Row(
        "driver.report", "Tell your driver of a finding.", parameters(["text"], text=_TEXT), reporting.report
    ),
    _Row(
        "driver.ask",
        "Ask your driver, and wait.",
        parameters(["text"], text=_TEXT, timeout={**_AMOUNT, "default": _QUESTION_SECONDS}),
        reporting.ask_driver,
    ),
)
