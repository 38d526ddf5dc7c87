"""Starts agents as child runs, and hears back from them.

A spawned run has the workflow of its parent but none of that workflow's nodes. It runs only its seeds, which are the
batch that was asked for. Its id is the handle by which its driver waits for it, steers it or cancels it.
"""

import math
from collections.abc import Callable, Mapping
from itertools import count
from typing import Literal, NotRequired, TypedDict

from awp_celery.definition.loading.parts import of_same_task
from awp_celery.engine.caps import MICRO
from awp_celery.json_object import Json
from awp_celery.runlog.added_nodes import AskedNode, Batch, Lent
from awp_celery.runlog.events import Ending, to_json
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.agent.team.reporting import Told
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import child_for, read_child, take_files, unfinished_reason, was_cut_short
from awp_celery.steps.failures import cut_short
from awp_celery.store.children import Child, SpawnTerms
from awp_celery.store.teams import ChildAnswer, Steering, events_wakeup
from awp_celery.store.wakeups import Wait, milliseconds
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call

# Gives what the calling agent lends to a batch of nodes.
Lend = Callable[[list[AskedNode]], Lent]

# For each key of a spawn's `budget`: the ledger's resource, and how many of its units make one of the key's.
_BUDGET_KEYS = {"tokens": ("tokens", 1), "usd": ("micro_usd", MICRO), "tool_calls": ("tool_calls", 1)}
# Lua's JSON keeps 14 digits.
_LARGEST_CEILING = 1e13
_HANDLE_SHOWN_CHARS = 100
_QUOTA_REFUSALS = {
    "max_concurrent": "orchestration.growth.max_concurrent of your agents are running. Await one first.",
    "max_depth": "The tree is as deep as orchestration.growth.max_depth allows.",
    "max_spawns": "The run has spawned all that orchestration.growth.max_spawns, or max_agent_runs, allows.",
    "max_nodes": "The run has no room for so many nodes (orchestration.growth.max_nodes).",
}


class Answer(TypedDict):
    """What came of waiting for a spawned agent. This is the data of `team.join` and `team.ask`."""

    handle: str
    outcome: Literal["replied", "timed_out", "target_failed", "target_cancelled"]
    # Only an agent that has replied has a result.
    result: NotRequired[Json]
    # The message with which its run ended, if it has ended.
    message: NotRequired[str | None]


class _Settled(TypedDict):
    """What the store delivers to a driver when one of its agents has ended."""

    kind: Literal["settled"]
    handle: str


class _SettledEvent(Answer):
    kind: Literal["settled"]


class _NoEvent(TypedDict):
    """None of the driver's agents is running, or the timeout came first."""

    kind: Literal["idle", "pending"]


# The data of `team.await_event`.
AwaitedEvent = _SettledEvent | Told | _NoEvent


class Spawner:
    """What one step can do with the agents that it spawns. A refusal raises ToolError."""

    def __init__(self, attempt: Attempt, lend: Lend) -> None:
        self.attempt = attempt
        self.lend = lend

    def spawn(
        self,
        call: Call,
        nodes: list[AskedNode],
        *,
        listens: bool,
        key: str | None = None,
        budget: Mapping[str, float] | None = None,
    ) -> str:
        """Start a child run of these nodes, and give its id. `listens` says whether it can be steered.

        The id is the same on a replay, and for any call with the same `key`, so no second run is started.
        """
        attempt = self.attempt
        lease = attempt.lease
        identity = call.id if key is None else f"{lease.step}|{lease.generation}|key|{key}"
        seeds = Batch(nodes=nodes, lent=self.lend(nodes))
        child = self._child_run(identity, seeds, self._share(budget or {}))
        terms = SpawnTerms(
            notifies=events_wakeup(lease),
            quotas=attempt.run.growth,
            depth=seeds["lent"]["depth"],
            nodes=[node["id"] for node in nodes],
            listens=listens,
            stay=attempt.keeps_slot,
        )
        refusal = attempt.store.spawn_agents(child, terms)
        if not refusal:
            return child.id
        why = _QUOTA_REFUSALS.get(refusal["why"])
        if why is None:
            why = f"budget_exhausted: {refusal['free']:,} {refusal['why']} are free."
        raise ToolError(429, f"Nothing was spawned. {why}")

    def check_is_own(self, call: Call, handle: str) -> None:
        """Refuse a handle that is not of an agent that this step spawned."""
        self._tell(call, handle, "look")

    def steer(self, call: Call, handle: str, instruction: str) -> bool:
        """Send an agent an instruction, and say whether it was delivered."""
        told = self._tell(call, handle, "steer", Steering(instruction=instruction))
        return told["delivered"]

    def cancel(self, call: Call, handle: str) -> bool:
        """Stop an agent, and say whether it was still running."""
        told = self._tell(call, handle, "cancel", to_json(_cancelled_by(self.attempt)))
        return not told["ended"]

    def join(self, call: Call, handle: str, timeout: float | None) -> Facts | None:
        """Wait for a child run to end, and give its facts. If the timeout comes first, give None and let it live on."""
        seen = self._tell(call, handle, "look")
        if not seen["ended"]:
            wakeup = seen["ending"]
            awaited_child = None if timeout else handle
            wait = Wait(
                Reason.CHILD, f"It waits for {handle}.", wakeup, milliseconds(timeout), child=awaited_child
            )
            # A child run that a `retry` has reopened ends a second time, under another name.
            reopenings = wakeup.rpartition(":")[2]
            wait_id = call.id if reopenings == "0" else f"{call.id}|{reopenings}"
            call.scope.wait(wait_id, wait)
        return self._collect(handle)

    def next_event(self, call: Call, timeout: float | None) -> AwaitedEvent:
        """Wait until one of the step's agents settles, asks or reports."""
        wakeup = events_wakeup(self.attempt.lease)
        wait = Wait(
            Reason.CHILD,
            "It waits for its agents.",
            wakeup,
            milliseconds(timeout),
            first=f"urgent:{wakeup}",
            needs_children=True,
        )
        for number in count():
            woken = call.scope.wait(f"{call.id}.{number}", wait)
            if "payload" not in woken:
                break
            event: Told | _Settled = woken["payload"]
            if event["kind"] != "settled":
                return event
            # If a `retry` has reopened the child run since it settled, this event is stale and the wait goes on.
            if child := self._collect(event["handle"]):
                return {**event, **answer_of(event["handle"], child)}
        return _NoEvent(kind="idle" if woken.get("idle") else "pending")

    def _child_run(self, identity: str, seeds: Batch, share: Mapping[str, int]) -> Child:
        attempt = self.attempt
        nodes = seeds["nodes"]
        task = nodes[0]["task"] if len(nodes) == 1 else attempt.run.task
        shows_state = any(node["context"] == "full" for node in nodes)
        state = attempt.state if shows_state else {}
        return child_for(
            attempt,
            identity,
            share,
            task=task,
            state=state,
            part=of_same_task(attempt.run.part)
            | {"nodes": attempt.run.part.get("nodes", ""), "grown": "only"},
            seeds=seeds,
            lineage=attempt.effects.owner_of_agents,
            drivers=[*attempt.run.drivers, self._as_driver()],
        )

    def _as_driver(self) -> list[str]:
        """This step's entry in a child run's `drivers`: who it is, and which try of it this is.

        Each generation is a try, and so is a replay that has asked something new.
        """
        attempt = self.attempt
        lease = attempt.lease
        step = f"{lease.run}|{lease.step}"
        driver = step if attempt.run.drivers else attempt.effects.owner
        which_try = lease.token if attempt.diverged else lease.generation
        return [driver, f"{step}|{which_try}"]

    def _share(self, budget: Mapping[str, float]) -> dict[str, int]:
        """A child run's ceilings by resource. It draws any resource that has none from this run, as it needs."""
        percent = self.attempt.run.growth.get("budget_percent")
        if not budget and percent is None:
            return {}
        free = self.attempt.store.free_budget()
        if "usd" in budget and "micro_usd" not in free:
            raise ToolError(
                400, "usd_unbudgeted: the run has no dollar cap to take a share of. Leave `usd` out."
            )
        share = {}
        for name, (resource, scale) in _BUDGET_KEYS.items():
            if name in budget:
                share[resource] = math.ceil(min(budget[name] * scale, _LARGEST_CEILING))
            elif percent is not None and resource in free:
                share[resource] = math.ceil(free[resource] * percent / 100)
        return share

    def _tell(
        self,
        call: Call,
        handle: str,
        action: Literal["look", "cancel", "steer"],
        payload: Mapping[str, object] | None = None,
    ) -> ChildAnswer:
        answer = self.attempt.store.tell_child(call.id, handle, action, payload)
        if answer is None:
            shown = handle[:_HANDLE_SHOWN_CHARS]
            raise ToolError(404, f"{shown} is not the handle of an agent that you spawned.")
        return answer

    def _collect(self, handle: str) -> Facts | None:
        """Take in the files of a child run that has ended, and give its facts. For one that has not, give None."""
        child = read_child(self.attempt, handle)
        if child.ending is None:
            return None
        if was_cut_short(child):
            # The step fails too. Its agent would otherwise pay to work around an error that only a person can mend.
            message = f"Its agent {handle} was cut short: {child.ending.message}"
            self.attempt.unanswered = cut_short(unfinished_reason(child), message)
            raise self.attempt.unanswered
        take_files(self.attempt, child, prefix=_first_node_id(child))
        return child


def reopen_unfinished(attempt: Attempt) -> None:
    """After a `retry`, have the agents that this step had spawned go on too, unless it had ended them itself."""
    for child_id in dict.fromkeys(attempt.children):
        child = read_child(attempt, child_id)
        if child.spec.seeds is None or child.ending is None:
            continue
        went_with_its_step = child.ending.status == "cancelled" and child.ending != _cancelled_by(attempt)
        if went_with_its_step or was_cut_short(child):
            # This changes nothing for a child run that has ended since the step was last scheduled.
            again = Child(child_id, child.spec, child.unused())
            attempt.store.spawn_child(again)


def answer_of(handle: str, child: Facts | None) -> Answer:
    """What to tell a driver of its agent. `child` is None if the wait for it has timed out."""
    if child is None or child.ending is None:
        return {"handle": handle, "outcome": "timed_out"}
    step = child.steps.get(_first_node_id(child))
    if step and step.outcome and step.outcome.ok:
        result = Privacy(child.private).hidden(step.outcome.output, step.spec.name)
        return {"handle": handle, "outcome": "replied", "result": result, "message": child.ending.message}
    if child.status == "cancelled":
        return {"handle": handle, "outcome": "target_cancelled", "message": child.ending.message}
    return {"handle": handle, "outcome": "target_failed", "message": child.ending.message}


def _first_node_id(child: Facts) -> str:
    """The id of the first node of a spawned run. It is the only one, unless `workflow.start` made the run."""
    seeds = child.spec.seeds
    assert seeds is not None
    return seeds["nodes"][0]["id"]


def _cancelled_by(attempt: Attempt) -> Ending:
    return Ending("cancelled", Reason.CANCELLED, f"{attempt.spec.name} cancelled it.")
