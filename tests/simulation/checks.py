"""What must hold whenever a run has ended, whatever happened on the way."""

from dataclasses import fields

from awp_celery.engine.events import Kind, Outcome, without
from awp_celery.engine.facts import Facts, fold
from awp_celery.engine.run import Run
from awp_celery.store.ledger import Balance
from tests.store.support import RUN

CHARGED_KINDS = ("node", "manager", "worker", "repair")


def the_run_ended(world):
    facts = world.facts()
    assert facts.ending, f"still open: {facts.open_steps}"
    assert facts.last.kind == Kind.RUN_ENDED and not facts.open_steps
    assert world.store.log.newest(1)[0].status == facts.ending.status
    assert not {"internal_error", "crashed"} & {each.reason for each in (facts.ending, *facts.steps.values())}
    assert facts.steps.keys() >= world.workflow.nodes.keys()
    if facts.ending.status == "complete" and not world.workflow.loop:
        assert {step.status for step in facts.steps.values()} <= {"complete", "skipped"}


def each_step_has_one_result_in_each_opening(world):
    open_steps, decided, keys, results = {}, set(), set(), {}
    for event in world.events():
        if key := event.data.get("key"):
            assert key not in keys
            keys.add(key)
        if event.kind == Kind.RUN_REOPENED:
            decided.clear()
        elif event.kind in (Kind.STEP_SCHEDULED, Kind.STEP_SKIPPED):
            step = event.data["spec"]["id"]
            assert step not in decided
            decided.add(step)
            if event.kind == Kind.STEP_SCHEDULED:
                open_steps[step] = event.seq
        elif event.kind == Kind.STEP_SETTLED:
            results[open_steps.pop(event.data["step"])] = Outcome(**without(event.data, "step"))
        elif "step" in event.data:
            assert event.data["step"] in open_steps
    if not world.seen["rolled_back"]:
        assert all(results[lease.scheduled_seq] == outcome for lease, outcome in world.acknowledged)


def steps_started_only_when_they_might(world):
    workflow, (first, *rest) = world.workflow, world.events()
    execution = workflow.manifest.orchestration.execution
    limit = 1 if execution.mode == "sequential" else execution.max_parallel_agents
    limit = workflow.loop.budget.max_parallel_workers if workflow.loop else limit
    facts = Facts.created(RUN, first)
    for event in rest:
        facts.apply(event)
        assert limit is None or len(facts.open_steps) <= limit
        if event.kind in (Kind.STEP_SCHEDULED, Kind.STEP_STARTED):
            assert not facts.stopping and not facts.ending
        if event.kind == Kind.STEP_SCHEDULED and (node := event.data["spec"].get("node")):
            assert all(facts.steps[each.agent].outcome for each in workflow.nodes[node].depends_on)
    for name, node in workflow.nodes.items():
        step, parents = facts.steps[name], [facts.steps[each.agent] for each in node.depends_on]
        if step.outcome.ok:
            assert all(parent.scheduled.seq < step.state_seq for parent in parents), f"{name} is out of date"


def no_result_was_discarded(world):
    facts = world.facts()
    state = facts.state()
    listed = [each["result"] for each in state.get("delegation_loop", {}).get("worker_results", ())]
    for step in facts.steps.values():
        if step.spec.kind == "node":
            kept = step.outcome.as_state() if step.status in ("complete", "failed") else None
            assert state.get(step.spec.name) == kept
        elif step.spec.kind == "worker" and step.outcome.ok:
            assert step.outcome.output in listed or state["delegation_loop"]["_terminal_status"] == "complete"


def no_recorded_call_was_sent_again(world):
    assert not world.repeated_calls


def the_budget_was_kept(world):
    facts, balances = world.facts(), world.store.ledger.balances(RUN)
    for resource in ("tokens", "micro_usd", "workers", "loops"):
        cap = facts.budget.get(resource)
        assert balances.get(resource, Balance()) == Balance(cap, 0, facts.used[resource]), resource
        assert cap is None or facts.used[resource] <= cap, resource
    charged = [step for step in facts.steps.values() if step.spec.kind in CHARGED_KINDS]
    started = sum(step.attempts > 0 for step in charged)
    assert started <= facts.used["workers"] + facts.used["loops"] <= len(charged)


def the_whole_bill_was_booked(world):
    used = world.facts().used
    assert all(billed <= used[resource] for resource, billed in world.provider.bill.items())


def nothing_is_left_behind(world):
    server = world.server.redis
    assert not server.keys("awp:step:*") + server.keys("awp:waiters:*") + server.zrange("awp:due", 0, -1)
    assert set(server.hvals(f"awp:holds:{RUN}")) <= {b"closed"}


def every_fold_agrees(world):
    events = world.events()
    fresh = Run(Facts.created(RUN, events[0]), world.workflow)
    for event in events[1:]:
        # Whoever decided had seen less of the log, and must have decided the same.
        if key := event.data.get("key"):
            assert key in fresh._flow.outbox
            assert fresh._flow.outbox[key].data == event.data or fresh.facts.stopping.status == "cancelled"
        fresh.apply(event)
    assert not fresh._flow.outbox
    assert fresh._flow.state == fresh.facts.state()
    for process in world.processes:
        if (entry := process.runner.runs._entries.get(RUN)) and entry.run:
            cached = entry.run.facts
            if world.seen["rolled_back"] and cached.last not in events:
                continue  # its next read will notice
            expected = fold(RUN, events[: cached.last.seq])
            for field in fields(Facts):
                assert getattr(cached, field.name) == getattr(expected, field.name)


CHECKS = (
    the_run_ended,
    each_step_has_one_result_in_each_opening,
    steps_started_only_when_they_might,
    no_result_was_discarded,
    the_budget_was_kept,
    nothing_is_left_behind,
    every_fold_agrees,
)
# A failover loses what the replica had not yet got, so it may repeat calls and forget their cost.
CHECKS_WITHOUT_FAILOVER = (no_recorded_call_was_sent_again, the_whole_bill_was_booked)
