"""Starts agents as child runs, and hears back from them."""

import math
from collections.abc import Callable
from itertools import count
from typing import Literal

from awp_celery.engine.caps import MICRO
from awp_celery.json_object import Json
from awp_celery.runlog.events import Ending, to_json
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import child_for, read_child, take_files, unfinished_reason, was_cut_short
from awp_celery.steps.failures import cut_short
from awp_celery.store.children import Child, Spawned
from awp_celery.store.teams import events_wakeup
from awp_celery.store.wakeups import Wait, milliseconds
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call

_SHARED = {"tokens": ("tokens", 1), "usd": ("micro_usd", MICRO), "tool_calls": ("tool_calls", 1)}
_REFUSALS = {
    "max_concurrent": "orchestration.growth.max_concurrent of your agents are running. Await one first.",
    "max_depth": "The tree is as deep as orchestration.growth.max_depth allows.",
    "max_spawns": "The run has spawned all that orchestration.growth.max_spawns, or max_agent_runs, allows.",
    "max_nodes": "The run has no room for so many nodes (orchestration.growth.max_nodes).",
}


class Spawner:
    def __init__(self, attempt: Attempt, lend: Callable[[list[Json]], Json]) -> None:
        self.attempt = attempt
        self.lend = lend

    def spawn(self, call: Call, nodes: list[Json], arguments: Json, *, listens: bool) -> str:
        """The child's id, which is the same on replay, and for any call with the same `key`."""
        attempt = self.attempt
        lease = self.attempt.lease
        identity = (
            f"{lease.step}|{lease.generation}|key|{arguments['key']}" if "key" in arguments else call.id
        )
        lent = self.lend(nodes)
        child = child_for(
            self.attempt,
            identity,
            self._share(arguments.get("budget", {})),
            task=nodes[0]["task"] if len(nodes) == 1 else attempt.run.task,
            state=attempt.state if any(node["context"] == "full" for node in nodes) else {},
            part={"nodes": attempt.run.part.get("nodes", ""), "grown": "only"},
            seeds={"nodes": nodes, "lent": lent},
            lineage=self.attempt.effects.owner_of_agents,
            drivers=[*attempt.run.drivers, self._as_driver()],
        )
        terms = Spawned(
            events_wakeup(lease),
            attempt.run.growth,
            lent["depth"],
            [node["id"] for node in nodes],
            listens,
            self.attempt.keeps_slot,
        )
        refusal = attempt.store.spawn_agents(child, terms)
        if refusal:
            why = (
                _REFUSALS.get(refusal["why"])
                or f"budget_exhausted: {refusal['free']:,} {refusal['why']} are free."
            )
            raise ToolError(429, f"Nothing was spawned. {why}")
        return child.id

    def _as_driver(self) -> list[str]:
        """Who this driver is, and which try of it. A replay that has asked something new is a try of its own."""
        attempt = self.attempt
        lease = self.attempt.lease
        step = f"{lease.run}|{lease.step}"
        driver = step if self.attempt.run.drivers else attempt.effects.owner
        return [driver, f"{step}|{lease.token if attempt.diverged else lease.generation}"]

    def tell(
        self, call: Call, handle: str, action: Literal["look", "cancel", "steer"], payload: Json | None = None
    ) -> Json:
        answer = self.attempt.store.tell_child(call.id, handle, action, payload)
        if answer is None:
            raise ToolError(404, f"{handle[:100]} is not the handle of an agent that you spawned.")
        return answer

    def cancel(self, call: Call, handle: str) -> Json:
        ending = _cancelled_by(self.attempt)
        return {
            "handle": handle,
            "cancelled": not self.tell(call, handle, "cancel", to_json(ending))["ended"],
        }

    def join(self, call: Call, handle: str, timeout: float | None) -> Facts | None:
        """The child once it has ended. None if the timeout came first; it then lives on."""
        seen = self.tell(call, handle, "look")
        if not seen["ended"]:
            wait = Wait(
                Reason.CHILD,
                f"It waits for {handle}.",
                seen["ending"],
                milliseconds(timeout),
                child=None if timeout else handle,
            )
            # A child that a `retry` has reopened ends a second time, under another name.
            reopenings = seen["ending"].rpartition(":")[2]
            call.scope.wait(call.id if reopenings == "0" else f"{call.id}|{reopenings}", wait)
        return self._collect(handle)

    def next_event(self, call: Call, timeout: float | None) -> Json:
        name = events_wakeup(self.attempt.lease)
        wait = Wait(
            Reason.CHILD,
            "It waits for its agents.",
            name,
            milliseconds(timeout),
            first=f"urgent:{name}",
            needs_children=True,
        )
        for number in count():
            woken = call.scope.wait(f"{call.id}.{number}", wait)
            if "payload" not in woken:
                break
            event: Json = woken["payload"]
            if event["kind"] != "settled":
                return event
            if child := self._collect(event["handle"]):  # else a `retry` has reopened it since
                return {**event, **answer_of(event["handle"], child)}
        return {"kind": "idle" if woken.get("idle") else "pending"}

    def _collect(self, handle: str) -> Facts | None:
        child = read_child(self.attempt, handle)
        if child.ending is None:
            return None
        if was_cut_short(child):  # The agent would pay to work around an error that only a person can mend.
            message = f"Its agent {handle} was cut short: {child.ending.message}"
            self.attempt.unanswered = cut_short(unfinished_reason(child), message)
            raise self.attempt.unanswered
        take_files(self.attempt, child, prefix=child.spec.seeds["nodes"][0]["id"])
        return child

    def _share(self, asked: Json) -> dict[str, int]:
        """The child's ceilings. It draws whatever has none from this run, as it needs."""
        attempt = self.attempt
        percent = attempt.run.growth.get("budget_percent")
        if not asked and percent is None:
            return {}
        free = attempt.store.free_budget()
        if "usd" in asked and "micro_usd" not in free:
            raise ToolError(
                400, "usd_unbudgeted: the run has no dollar cap to take a share of. Leave `usd` out."
            )
        share = {}
        for name, (resource, scale) in _SHARED.items():
            if name in asked:
                share[resource] = math.ceil(min(asked[name] * scale, 1e13))
            elif percent is not None and resource in free:
                share[resource] = math.ceil(free[resource] * percent / 100)
        return share


def reopen_unfinished(attempt: Attempt) -> None:
    """After a `retry`, the agents that this step had spawned go on too, unless it had ended them itself."""
    for child_id in dict.fromkeys(attempt.children):
        child = read_child(attempt, child_id)
        if not (child.spec.seeds and child.ending):
            continue
        went_with_its_step = child.ending.status == "cancelled" and child.ending != _cancelled_by(attempt)
        if went_with_its_step or was_cut_short(child):
            # This changes nothing for a child that has ended since the step was last scheduled.
            again = Child(child_id, child.spec, child.unused())
            attempt.store.spawn_child(again)


def _cancelled_by(attempt: Attempt) -> Ending:
    return Ending("cancelled", Reason.CANCELLED, f"{attempt.spec.name} cancelled it.")


def answer_of(handle: str, child: Facts | None) -> Json:
    """Exactly one of four outcomes."""
    if child is None or child.ending is None:
        return {"handle": handle, "outcome": "timed_out"}
    step = child.steps.get(child.spec.seeds["nodes"][0]["id"])
    outcome = step.outcome if step else None
    if step and outcome and outcome.ok:
        return {
            "handle": handle,
            "outcome": "replied",
            "result": Privacy(child.private).hidden(outcome.output, step.spec.name),
            "message": child.ending.message,
        }
    how = "target_cancelled" if child.status == "cancelled" else "target_failed"
    return {"handle": handle, "outcome": how, "message": child.ending.message}
