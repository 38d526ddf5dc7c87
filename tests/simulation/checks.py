"""What must hold whenever a run has ended, whatever happened on the way."""

import json
from collections import Counter
from dataclasses import fields

from awp_celery.engine.caps import caps_of
from awp_celery.engine.run import RunEngine
from awp_celery.runlog.events import Kind, Outcome, without
from awp_celery.runlog.fold import Facts, fold
from awp_celery.store.ledger import Balance
from tests.store.support import RUN

RESOURCES = ("tokens", "micro_usd", "workers", "loops", "tool_calls")
CHARGED_KINDS = ("node", "manager", "worker", "repair")
_SPAWNING = ("team.spawn", "team.ask")
_DECIDED = (Kind.STEP_SCHEDULED, Kind.STEP_SKIPPED, Kind.STEP_CONCLUDED)


def the_run_ended(world, run):
    facts = run.facts
    assert facts.ending, f"still open: {facts.open_steps}"
    assert not facts.open_steps and not facts.open_children
    assert facts.last.kind == Kind.RUN_ENDED
    assert world.server.redis.hget(f"awp:run:{run.id}", "status").decode() == facts.ending.status
    assert not {"internal_error", "crashed"} & {each.reason for each in (facts.ending, *facts.steps.values())}
    assert facts.steps.keys() >= run.workflow.nodes.keys()
    if facts.ending.status == "complete":
        results = [_result_step(run, name) for name in run.workflow.nodes]
        assert all(step.outcome.whole or step.status == "skipped" for step in results)


def _result_step(run, name):
    own, stand_in = run.facts.steps[name], run.facts.steps.get(f"{name}~fallback")
    stood_in = own.status == "failed" and stand_in and stand_in.outcome.ok
    return stand_in if stood_in and stand_in.scheduled.seq > own.scheduled.seq else own


def each_step_has_one_result_in_each_opening(world, run):
    open_steps, decided, keys, results = {}, set(), set(), {}
    for event in run.events:
        if key := event.data.get("key"):
            assert key not in keys
            keys.add(key)
        if event.kind == Kind.RUN_REOPENED:
            decided.clear()
        elif event.kind in _DECIDED:
            step = event.data["spec"]["id"]
            assert step not in decided
            decided.add(step)
            if event.kind == Kind.STEP_SCHEDULED:
                open_steps[step] = event.seq
        elif event.kind == Kind.STEP_SETTLED:
            results[open_steps.pop(event.data["step"])] = Outcome(**without(event.data, "step", "key"))
        elif "step" in event.data and event.kind != Kind.CHILD_ENDED:
            assert event.data["step"] in open_steps
    if not world.seen["rolled_back"]:
        own = [(lease, outcome) for lease, outcome in world.acknowledged if lease.run == run.id]
        assert all(results[lease.scheduled_seq] == outcome for lease, outcome in own)


def steps_started_only_when_they_might(world, run):
    workflow, (first, *rest) = run.workflow, run.events
    execution = workflow.manifest.orchestration.execution
    limit = 1 if execution.mode == "sequential" else execution.max_parallel_agents
    limit = workflow.loop.budget.max_parallel_workers if workflow.loop else limit
    facts = Facts.created(run.id, first)
    for event in rest:
        facts.apply(event)
        working = [name for name in facts.open_steps if facts.steps[name].spec.kind not in ("wait", "child")]
        assert limit is None or len(working) <= limit
        if event.kind in (Kind.STEP_SCHEDULED, Kind.STEP_STARTED):
            assert not facts.stopping and not facts.ending
        if event.kind == Kind.STEP_SCHEDULED and (node := event.data["spec"].get("node")):
            assert all(facts.steps[each.agent].outcome for each in workflow.nodes[node].depends_on)
    for name, node in workflow.nodes.items():
        step, parents = _result_step(run, name), [facts.steps[each.agent] for each in node.depends_on]
        if step.outcome.ok:
            seen_at = step.state_seq or step.scheduled.seq
            assert all(parent.scheduled.seq < seen_at for parent in parents), f"{name} is out of date"


def no_result_was_discarded(world, run):
    state = run.facts.state()
    for name in run.workflow.nodes:
        step = _result_step(run, name)
        kept = step.outcome.as_state() if step.status in ("complete", "failed") else None
        assert state.get(name) == (run.facts.spec.state.get(name) if kept is None else kept)
    listed = [each["result"] for each in state.get("delegation_loop", {}).get("worker_results", ())]
    for step in run.facts.steps.values():
        if step.spec.kind == "worker" and step.outcome.ok and run.facts.status != "complete":
            assert any(step.outcome.output.items() <= each.items() for each in listed)


def a_success_is_redone_only_when_its_input_may_change(world, run):
    """A node with no dependency is shown the same on every `retry`. Its joins may have new parts to join."""
    facts = Facts.created(run.id, run.events[0])
    for event in run.events[1:]:
        earlier = facts.steps.get(event.data["spec"]["id"]) if event.kind in _DECIDED else None
        if earlier and (node := run.workflow.nodes.get(earlier.spec.node)) and not node.depends_on:
            stand_in = facts.steps.get(f"{earlier.spec.id}~fallback")
            succeeded = earlier.outcome.whole or (stand_in and stand_in.outcome.whole)
            assert not succeeded or earlier.spec.kind in ("reduce", "match"), earlier.spec.id
        facts.apply(event)


def the_budget_was_kept(world, run):
    facts, balances = run.facts, world.store.ledger.balances(run.id)
    own_caps = (
        caps_of(run.workflow, 1, capped_above=facts.capped_above)
        if facts.spec.parent and not facts.spec.depth
        else {}
    )
    for resource in RESOURCES:
        cap, used = facts.budget.get(resource), facts.used[resource]
        assert balances.get(resource, Balance()) == Balance(cap, 0, used), resource
        assert cap is None or used <= cap, resource
        assert used <= own_caps.get(resource, used), resource
    if run.workflow.loop:
        charged = [step for step in facts.steps.values() if step.spec.kind in CHARGED_KINDS]
    else:
        charged = [facts.steps[name] for name, node in run.workflow.nodes.items() if node.is_agent_run]
        charged += [step for step in facts.steps.values() if step.spec.kind == "added"]
    own = facts.used - facts.used_by_children
    ran = [step for step in charged if step.attempts or (step.outcome.ok and step.spec.node)]
    assert len(ran) <= own["workers"] + own["loops"] <= len(charged)


def every_fold_agrees(world, run):
    events = run.events
    fresh = RunEngine(Facts.created(run.id, events[0]), run.workflow)
    for event in events[1:]:
        # Whoever decided had seen less of the log, and must have decided the same.
        if key := event.data.get("key"):
            assert key in fresh._flow.outbox
            drafted = json.loads(json.dumps(fresh._flow.outbox[key].data))
            assert drafted == event.data or fresh.facts.stopping.status == "cancelled"
        fresh.apply(event)
    assert not fresh._flow.outbox
    assert fresh._flow.state == fresh.facts.state()
    for process in world.processes:
        if (entry := process.runner.coordinator.cache.get(run.id)) and entry.run:
            cached = entry.run.facts
            if world.seen["rolled_back"] and cached.last not in events:
                continue  # its next read will notice
            expected = fold(run.id, events[: cached.last.seq])
            for field in fields(Facts):
                assert getattr(cached, field.name) == getattr(expected, field.name), field.name


def each_parent_accounts_for_its_children(world, tree):
    for run in tree:
        children = [each.facts.used for each in tree if each.facts.spec.parent == run.id]
        for resource in RESOURCES:
            assert run.facts.used_by_children[resource] == sum(used[resource] for used in children), resource
        for name, step in run.facts.steps.items():
            spawns = [
                each for each in _tool_events(run, Kind.TOOL_STARTED, *_SPAWNING) if each["step"] == name
            ]
            assert len(set(step.children)) <= max(1, len(spawns)), "a second child"


def _tool_events(run, kind, *tools):
    return [event.data for event in run.events if event.kind == kind and event.data["tool"] in tools]


def the_limits_on_growth_held(world, tree):
    quotas = world.facts().spec.growth
    added = [step for run in tree for step in run.facts.steps.values() if step.spec.kind == "added"]
    ran = [step.spec.input["added"] for step in added if step.attempts and step.spec.input]
    assert len(ran) <= quotas["max_spawns"]
    assert all(node["lent"]["depth"] <= quotas["max_depth"] for node in ran)
    batches = [each.data["batch"] for run in tree for each in run.events if each.kind == Kind.NODES_ADDED]
    assert sum(len(batch["nodes"]) for batch in batches) <= quotas["max_nodes"]
    calls = [
        each for run in tree for each in _tool_events(run, Kind.TOOL_CALLED, *_SPAWNING, "workflow.add_nodes")
    ]
    if any(
        "orchestration.growth" in each.get("error", "") or "room for" in each.get("error", "")
        for each in calls
    ):
        assert world.facts().status != "complete"


def the_caps_on_submanagers_held(world, tree):
    if not (loop := world.workflow.loop):
        return
    assert len(tree) - 1 <= loop.budget.max_total_submanagers_per_run
    assert max(run.facts.spec.depth for run in tree) <= loop.budget.max_depth
    live = 0
    for event in sorted((event for run in tree for event in run.events), key=lambda event: event.stamp):
        live += {Kind.CHILD_STARTED: 1, Kind.CHILD_ENDED: -1}.get(event.kind, 0)
        assert live <= loop.budget.max_concurrent_submanagers


def nothing_is_left_behind(world, tree):
    server = world.server.redis
    left = [
        name
        for kind in ("step", "waiters", "drawers", "sleepers", "children", "window", "backlog")
        for name in server.keys(f"awp:{kind}:*")
    ]
    assert not left + server.zrange("awp:due", 0, -1)
    assert {hold for run in tree for hold in server.hvals(f"awp:holds:{run.id}")} <= {b"closed"}
    assert server.hget(f"awp:run:{RUN}", "live_submanagers") in (None, b"0")


def no_call_went_without_its_approval(world, tree):
    assert not world.unapproved_calls


def no_signal_woke_two_steps(world, tree):
    steps = [step for run in tree for step in run.facts.steps.values() if step.spec.kind == "wait"]
    taken = Counter(step.outcome.output["sent"] for step in steps if step.outcome.ok and step.outcome.output)
    assert set(taken.values()) <= {1}


def no_recorded_call_was_made_again(world, tree):
    assert not world.repeated_calls


def no_recorded_reply_was_bought_again(world, tree):
    assert not world.provider.purchases.repeated


def no_side_effect_happened_twice(world, tree):
    bank = world.bank
    assert not {order: times for order, times in bank.paid.items() if times > bank.meant[order]}


def the_whole_bill_was_booked(world, tree):
    used = world.facts().used
    assert all(billed <= used[resource] for resource, billed in world.provider.bill.items())


def the_totals_of_spend_equal_the_usage(world, tree):
    spend, used = world.store.spend, world.facts().used
    totals = [total for day in spend.calendar().days for total in spend.of_day(day)]
    for name in ("tokens", "estimated_tokens", "micro_usd"):
        assert sum(getattr(total.amounts, name) for total in totals) == used[name], name
    assert {total.workflow for total in totals} <= {world.facts().spec.workflow}


_OF_EACH_RUN = (
    the_run_ended,
    each_step_has_one_result_in_each_opening,
    steps_started_only_when_they_might,
    no_result_was_discarded,
    a_success_is_redone_only_when_its_input_may_change,
    the_budget_was_kept,
    every_fold_agrees,
)
_OF_THE_TREE = (
    each_parent_accounts_for_its_children,
    the_caps_on_submanagers_held,
    the_limits_on_growth_held,
    nothing_is_left_behind,
    the_totals_of_spend_equal_the_usage,
    no_call_went_without_its_approval,
    no_signal_woke_two_steps,
)
# A failover loses what the replica had not yet got, so it may repeat calls and payments, and forget their cost.
_WITHOUT_FAILOVER = (
    no_recorded_call_was_made_again,
    no_recorded_reply_was_bought_again,
    no_side_effect_happened_twice,
    the_whole_bill_was_booked,
)


def check_tree(world):
    tree = world.tree()
    for run in tree:
        for check in _OF_EACH_RUN:
            check(world, run)
    for check in _OF_THE_TREE + (() if world.seen["rolled_back"] else _WITHOUT_FAILOVER):
        check(world, tree)
