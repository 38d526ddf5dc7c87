"""The tools that act on the calling step's own run: `workflow.*`, `team.*`, `driver.*` and `trace.read`."""

import re
from collections.abc import Callable
from functools import partial

from awp_celery.json_object import Json
from awp_celery.steps.agent.team import growing, reporting, traces
from awp_celery.steps.agent.team.batches import NODE, PROFILE, agent_of, checked_batch
from awp_celery.steps.agent.team.spawning import Spawner, answer_of
from awp_celery.steps.attempt import Attempt
from awp_celery.tools.types import Call, Tool, parameters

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
# Read-only, because all that a read-only agent starts is read-only too.
_tool = partial(Tool, repeatable=True, read_only=True)


def team_tools(attempt: Attempt, lend: Callable[[list[Json]], Json]) -> dict[str, Tool]:
    spawner = Spawner(attempt, lend)
    tools = [_tool(name, about, schema, partial(run, spawner)) for name, about, schema, run in _STARTING]
    tools.append(
        _tool(
            "trace.read",
            "Read the trace you are to analyse.",
            parameters(),
            partial(traces.read_trace, attempt),
        )
    )
    if attempt.is_spawned:
        tools += [
            _tool(name, about, schema, partial(run, attempt)) for name, about, schema, run in _REPORTING
        ]
    return {tool.name: tool for tool in tools}


def _spawn(spawner: Spawner, call: Call, arguments: Json) -> Json:
    usual_name = re.sub(r"[^A-Za-z0-9_-]", "_", arguments.get("agent", "helper").rpartition("/")[2])
    asked = {"id": arguments.get("name") or usual_name} | {
        key: arguments[key] for key in PROFILE if key in arguments
    }
    (node,) = checked_batch(spawner.attempt, [asked], {"task"})
    if "trace_of" in arguments:
        spawner.tell(call, arguments["trace_of"], "look")  # only a child of its own
        node["trace_of"] = arguments["trace_of"]
    agent = agent_of(spawner.attempt, node)
    return {"handle": spawner.spawn(call, [node], arguments, listens=agent is None or agent.is_built_in)}


def _ask(spawner: Spawner, call: Call, arguments: Json) -> Json:
    return _join(spawner, call, {**_spawn(spawner, call, arguments), "timeout": arguments["timeout"]})


def _join(spawner: Spawner, call: Call, arguments: Json) -> Json:
    handle = arguments["handle"]
    return answer_of(handle, spawner.join(call, handle, arguments.get("timeout")))


def _await_event(spawner: Spawner, call: Call, arguments: Json) -> Json:
    return spawner.next_event(call, arguments.get("timeout"))


def _steer(spawner: Spawner, call: Call, arguments: Json) -> Json:
    told = spawner.tell(call, arguments["handle"], "steer", {"instruction": arguments["instruction"]})
    return {"delivered": told["delivered"]}


def _cancel(spawner: Spawner, call: Call, arguments: Json) -> Json:
    return spawner.cancel(call, arguments["handle"])


_STARTING = (
    ("workflow.add_nodes", "Add nodes to the running graph. They start at once.", _NODES, growing.add_nodes),
    (
        "workflow.start",
        "Run a graph of these nodes, or merge them into the running one.",
        _NODES,
        growing.start,
    ),
    ("team.spawn", "Start an agent, and get its handle.", parameters(["task"], **_SPAWN), _spawn),
    (
        "team.ask",
        "Start an agent and wait for its reply.",
        parameters(["task", "timeout"], timeout=_AMOUNT, **_SPAWN),
        _ask,
    ),
    ("team.join", "Wait for one agent.", parameters(["handle"], timeout=_AMOUNT, handle=_TEXT), _join),
    (
        "team.await_event",
        "Wait until one of your agents settles, asks or reports.",
        parameters(timeout=_AMOUNT),
        _await_event,
    ),
    (
        "team.steer",
        "Instruct an agent, or answer its question.",
        parameters(["handle", "instruction"], instruction=_TEXT, handle=_TEXT),
        _steer,
    ),
    ("team.cancel", "Stop an agent.", parameters(["handle"], handle=_TEXT), _cancel),
)
_REPORTING = (
    ("driver.report", "Tell your driver of a finding.", parameters(["text"], text=_TEXT), reporting.report),
    (
        "driver.ask",
        "Ask your driver, and wait.",
        parameters(["text"], text=_TEXT, timeout={**_AMOUNT, "default": 600}),
        reporting.ask_driver,
    ),
)
