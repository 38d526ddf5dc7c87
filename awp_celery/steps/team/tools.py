"""The `workflow.*`, `team.*` and `trace.read` tools."""

import re
from collections.abc import Callable, Mapping

from awp_celery.engine.events import Json
from awp_celery.engine.graph.shape import state_names
from awp_celery.engine.privacy import Privacy
from awp_celery.spec.parts import agent_named
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.team.batches import NODE, PROFILE, checked_batch, outside_dependencies
from awp_celery.steps.team.lending import under_worker_policy
from awp_celery.steps.team.spawning import Spawner, answer_of
from awp_celery.steps.team.traces import trace_of
from awp_celery.store.children import Wait
from awp_celery.store.teams import steering_wakeup
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, parameters

_TEXT = {"type": "string"}
_SECONDS = {"type": "number", "minimum": 0}
_AMOUNT = {"type": "number", "minimum": 0}
_NODES = parameters(["nodes"], nodes={"type": "array", "items": NODE})
_SPAWN: dict[str, Json] = {
    **PROFILE,
    "name": _TEXT,
    "budget": parameters(tokens=_AMOUNT, usd=_AMOUNT, tool_calls=_AMOUNT),
    "key": {**_TEXT, "description": "The same key gives the same agent."},
    "trace_of": {**_TEXT, "description": "For an analyst: the handle whose trace it may read."},
}


class TeamTools:
    def __init__(self, attempt: Attempt, lend: Callable[[list[Json]], Json]) -> None:
        self._context = attempt.context
        self._lend = lend
        self._spawner = Spawner(attempt, lend)

    def by_name(self) -> Mapping[str, Tool]:
        handle = {"handle": _TEXT}
        listed: list[tuple[str, str, Json, Callable[[Call, Json], Json]]] = [
            (
                "workflow.add_nodes",
                "Add nodes to the running graph. They start at once.",
                _NODES,
                self._add_nodes,
            ),
            (
                "workflow.start",
                "Run a graph of these nodes, or merge them into the running one.",
                _NODES,
                self._start,
            ),
            (
                "team.spawn",
                "Start an agent, and get its handle.",
                parameters(["task"], **_SPAWN),
                self._spawn,
            ),
            (
                "team.ask",
                "Start an agent and wait for its reply.",
                parameters(["task", "timeout"], timeout=_SECONDS, **_SPAWN),
                self._ask,
            ),
            (
                "team.join",
                "Wait for one agent.",
                parameters(["handle"], timeout=_SECONDS, **handle),
                self._join,
            ),
            (
                "team.await_event",
                "Wait until one of your agents settles, asks or reports.",
                parameters(timeout=_SECONDS),
                self._await_event,
            ),
            (
                "team.steer",
                "Instruct an agent, or answer its question.",
                parameters(["handle", "instruction"], instruction=_TEXT, **handle),
                self._steer,
            ),
            ("team.cancel", "Stop an agent.", parameters(["handle"], **handle), self._cancel),
            ("trace.read", "Read the trace you are to analyse.", parameters(), self._read_trace),
        ]
        if self._context.is_spawned:
            listed += [
                (
                    "driver.report",
                    "Tell your driver of a finding.",
                    parameters(["text"], text=_TEXT),
                    self._report,
                ),
                (
                    "driver.ask",
                    "Ask your driver, and wait.",
                    parameters(["text"], text=_TEXT, timeout={**_SECONDS, "default": 600}),
                    self._ask_driver,
                ),
            ]
        # Read-only, because all that a read-only agent starts is read-only too.
        return {
            name: Tool(name, about, schema, run, repeatable=True, read_only=True)
            for name, about, schema, run in listed
        }

    def _add_nodes(self, call: Call, arguments: Json) -> Json:
        context, workflow = self._context, self._context.workflow
        if workflow.loop or not arguments["nodes"]:
            return {
                "added": [],
                "note": "No graph is active: use workflow.start." if workflow.loop else "The batch is empty.",
            }
        nodes = self._checked(
            arguments["nodes"], {*workflow.nodes, *state_names(workflow).values(), *context.run.state}
        )
        batch: Json = {"nodes": nodes, "lent": self._lend(nodes)}
        answer = context.store.teams.add_nodes(
            context.lease, context.run, batch, outside_dependencies(nodes, workflow.nodes)
        )
        if "taken" in answer:
            raise ToolError(409, f"Nothing was added: the id {answer['taken']} is taken. Choose another.")
        if "unknown" in answer:
            raise ToolError(400, f"Nothing was added: there is no node {answer['unknown']} to depend on.")
        headroom = {
            **answer["headroom"],
            "slots": context.run.growth.get("max_concurrent"),
            **self._spawner.headroom(),
        }
        headroom["depth"] = max(0, context.run.growth["max_depth"] - batch["lent"]["depth"])
        if "full" in answer:
            raise ToolError(
                429,
                f"Nothing was added: there is room for {headroom['nodes']} more nodes.",
                {"headroom": headroom},
            )
        over = answer.get("over")
        note = (
            f"{answer['added'] - answer['admitted']} of them will fail: they are past {over}."
            if over
            else None
        )
        return {"added": [node["id"] for node in nodes], "note": note, "headroom": headroom}

    def _start(self, call: Call, arguments: Json) -> Json:
        if not self._context.workflow.loop or not arguments["nodes"]:
            return {"merged": True, **self._add_nodes(call, arguments)}
        nodes = self._checked(arguments["nodes"], {"task"})
        if unknown := outside_dependencies(nodes, ()):
            raise ToolError(400, f"Nothing was started: there is no node {unknown[0]} to depend on.")
        child = self._spawner.join(call, self._spawner.spawn(call, nodes, {}, listens=False), None)
        assert child is not None
        outcomes = {name: step.outcome for name, step in child.steps.items() if step.outcome}
        return {
            "merged": False,
            "completed": Privacy(child.private).hidden(
                {name: each.output for name, each in outcomes.items() if each.ok}
            ),
            "failed": {name: each.message for name, each in outcomes.items() if not each.ok},
        }

    def _checked(self, given: list[Json], taken: set[str]) -> list[Json]:
        for name in {node["agent"] for node in given if "agent" in node}:
            if under_worker_policy(self._context):
                raise ToolError(
                    403, "A delegated worker can only start agents like itself. Leave `agent` out."
                )
            if agent_named(self._context.workflow, name, self._context.settings.limits) is None:
                known = sorted({path.split("/")[1] for path in self._context.workflow.bundle.under("agents")})
                raise ToolError(
                    404, f"There is no usable agent {name[:100]}. The workflow has: {', '.join(known)}."
                )
        for node in given:
            if self._borrows_a_name(node):
                raise ToolError(
                    409,
                    f"Nothing was added: a channel's access list names {node['id']}. Choose another name.",
                )
        return checked_batch(given, taken)

    def _borrows_a_name(self, node: Json) -> bool:
        """A listed name is open only to the agent whose own id it is."""
        workflow, name = self._context.workflow, node["id"]
        channels = workflow.manifest.communication.channels
        if not any(name in (*each.acl.publishers, *each.acl.subscribers) for each in channels):
            return False
        agent = (
            agent_named(workflow, node["agent"], self._context.settings.limits) if "agent" in node else None
        )
        return agent is None or agent.id != name

    def _spawn(self, call: Call, arguments: Json) -> Json:
        name = arguments.get("name") or re.sub(
            r"[^A-Za-z0-9_-]", "_", arguments.get("agent", "helper").rpartition("/")[2]
        )
        (node,) = self._checked(
            [{"id": name, **{key: arguments[key] for key in PROFILE if key in arguments}}], {"task"}
        )
        if "trace_of" in arguments:
            self._spawner.tell(call, arguments["trace_of"], "look")  # only a child of its own
            node["trace_of"] = arguments["trace_of"]
        agent = (
            agent_named(self._context.workflow, node["agent"], self._context.settings.limits)
            if "agent" in node
            else None
        )
        return {
            "handle": self._spawner.spawn(call, [node], arguments, listens=agent is None or agent.is_built_in)
        }

    def _ask(self, call: Call, arguments: Json) -> Json:
        return self._join(call, {**self._spawn(call, arguments), "timeout": arguments["timeout"]})

    def _join(self, call: Call, arguments: Json) -> Json:
        handle = arguments["handle"]
        return answer_of(handle, self._spawner.join(call, handle, arguments.get("timeout")))

    def _await_event(self, call: Call, arguments: Json) -> Json:
        return self._spawner.next_event(call, arguments.get("timeout"))

    def _steer(self, call: Call, arguments: Json) -> Json:
        told = self._spawner.tell(
            call, arguments["handle"], "steer", {"instruction": arguments["instruction"]}
        )
        return {"delivered": told["delivered"]}

    def _cancel(self, call: Call, arguments: Json) -> Json:
        return self._spawner.cancel(call, arguments["handle"])

    def _report(self, call: Call, arguments: Json, kind: str = "finding") -> Json:
        context = self._context
        event = {
            "kind": kind,
            "handle": context.lease.run,
            "text": call.scope.secrets.redact(arguments["text"]),
        }
        context.store.teams.tell_parent(
            context.lease, call.id, context.labelled(event), urgent=kind == "question"
        )
        return {}

    def _ask_driver(self, call: Call, arguments: Json) -> Json:
        self._report(call, arguments, "question")
        timeout_ms = round(min(arguments["timeout"], 1e9) * 1000)
        woken = call.scope.wait(
            call.id,
            Wait(
                "question",
                "It waits for its driver's answer.",
                steering_wakeup(self._context.lease.run),
                timeout_ms,
            ),
        )
        if "payload" not in woken:
            raise ToolError(408, "Your driver did not answer. Go on without it.")
        return {"answer": woken["payload"]["instruction"]}

    def _read_trace(self, call: Call, arguments: Json) -> Json:
        context, added = self._context, self._context.spec.input.get("added")
        if added and "trace_of" in added:
            return {"trace": trace_of(context.store, added["trace_of"], None)}
        parents = (
            added["depends_on"]
            if added
            else [each.agent for each in context.node.depends_on]
            if context.spec.node
            else []
        )
        if not parents:
            raise ToolError(
                404, "You were given no trace. An analyst reads its dependencies', or the one in `trace_of`."
            )
        return {"trace": trace_of(context.store, context.lease.run, parents)}
