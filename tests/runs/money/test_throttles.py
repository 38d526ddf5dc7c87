import json
import os
import signal

import pytest

from awp_celery import Client
from awp_celery.testing import Answer, Failure
from tests.support.fleet import Fleet, statuses, wait_for_event
from tests.support.folders import (
    NO_RETRIES,
    OK,
    agent_files,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
    write,
)
from tests.support.processes import until
from tests.support.tools import calling, with_tools

ADDS = [("arithmetic.add", {"a": number, "b": 1}) for number in range(3)]


def limited(**rules):
    return {"security": {"rate_limit": {"enabled": True, **rules}}}


def held_back(handle):
    return wait_for_event(handle, "step.waiting", reason="rate_limited").data


def test_fallbacks_are_tried_in_order_and_none_is_asked_twice(fleet):
    using_tools = calling(ADDS[0])
    troubles = {"first": Failure(500), "second": Failure(401)}
    fleet.model.script = lambda call: troubles.get(call.model) or using_tools(call)
    agent = with_tools("arithmetic.add") | {"model": {"name": "first", "fallback": ["second", "third"]}}

    result = fleet.run(graph_files({"only": []}, agents={"only": agent}))

    assert result.status == "complete"
    assert [call.model for call in fleet.model.calls] == [*["first"] * 4, "second", "third", "third"]
    assert [warning.partition(":")[0] for warning in result.warnings] == [
        "Fell back from first to second",
        "Fell back from second to third",
    ]


def test_an_exhausted_budget_tries_no_fallback(fleet):
    agents = {"only": {"model": {"name": "first", "fallback": "second"}}}

    result = fleet.run(graph_files({"only": []}, agents=agents, run_budget={"max_total_tokens": 10}))

    assert statuses(result) == {"only": "budget_exhausted"}
    assert not any("Fell back" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("per_agent", "healthy"),
    [(False, "circuit_open"), (True, "complete"), ({"reset_timeout": 90}, "complete")],
)
def test_an_open_breaker_makes_no_call_in_any_run(fleet, per_agent, healthy):
    fleet.model.script = lambda call: Failure(400) if asker(call) == "sick" else OK
    breaker = {"enabled": True, "failure_threshold": 1, "per_agent": per_agent}
    files = graph_files(
        {"sick": [], "well": ["sick"]},
        manifest={"security": {"circuit_breaker": breaker}},
        execution=NO_RETRIES,
    )

    assert statuses(fleet.run(files)) == {"sick": "provider_error", "well": healthy}
    assert statuses(fleet.run(files)) == {"sick": "circuit_open", "well": healthy}
    assert [asker(call) for call in fleet.model.calls].count("sick") == 1


@pytest.mark.parametrize(
    "rules",
    [{"max_calls_per_minute": 1}, {"max_llm_calls_per_minute": 1}, {"max_tokens_per_minute": 10}],
)
def test_runs_of_a_workflow_share_its_limit(fleet, rules):
    files = graph_files({"only": []}, manifest=limited(**rules))
    assert fleet.run(files).status == "complete"

    assert next(iter(rules)) in held_back(fleet.submit(files))["message"]
    assert len(fleet.model.calls) == 1


@pytest.mark.parametrize(
    "rules", [{"max_calls_per_minute": 1, "per_agent": True}, {"per_agent": {"max_llm_calls_per_minute": 1}}]
)
def test_each_agent_can_have_its_own_limit(fleet, rules):
    files = graph_files({"one": [], "two": ["one"]}, manifest=limited(**rules))
    assert fleet.run(files).status == "complete"

    assert "for one" in held_back(fleet.submit(files))["message"]


@pytest.mark.parametrize(
    ("manifest", "override"),
    [
        (limited(max_tool_calls_per_minute=2), None),
        (limited(per_tool=2), None),
        (limited(per_tool={"arithmetic.add": {"max_calls_per_minute": 2}}), None),
        ({"security": {"rate_limiting": {"per_tool": {"overrides": {"arithmetic.add": 2}}}}}, None),
        (None, 2),
        (None, {"max_per_minute": 2}),
        (None, {"max_per_minute": 50, "max_per_hour": 2}),
        (None, {"max_calls_per_minute": 2}),
    ],
)
def test_tool_calls_wait_their_turn(fleet, manifest, override):
    fleet.model.script = calling(ADDS)
    agent = with_tools("arithmetic.add", overrides={"arithmetic.add": {"rate_limit": override}})
    handle = fleet.submit(graph_files({"only": []}, agents={"only": agent}, manifest=manifest))

    held_back(handle)

    assert [event.kind for event in handle.events()].count("tool.started") == 2


def test_the_worker_policy_limits_workers_and_not_their_manager(fleet):
    fleet.model.script = managed(delegate("one"), delegate("two"), complete())
    policy = {"enforced": {"rate_limiting": {"max_llm_calls_per_minute": 1}}}

    held_back(fleet.submit(loop_files(worker_policy=policy)))

    assert [asker(call) for call in fleet.model.calls] == ["manager", "one", "manager"]


def test_a_429_slows_other_runs(fleet):
    fleet.model.script = Failure(429, retry_after=30)
    wait_for_event(fleet.submit(graph_files({"first": []})), "step.waiting")

    assert "429" in held_back(fleet.submit(graph_files({"second": []})))["message"]
    assert len(fleet.model.calls) == 1


@pytest.mark.slow
def test_eight_workers_hold_the_operators_rate(tmp_path):
    limits = {"custom": {"requests_per_minute": 300}, "script*": {"in_flight": 3}}
    with Fleet(tmp_path, AWP_MODEL_LIMITS=json.dumps(limits)) as fleet:
        fleet.add_workers(8, "--concurrency", "2")
        fleet.model.script = Answer(OK, delay=0.05)
        handle = fleet.submit(graph_files({f"n{number}": [] for number in range(24)}))
        assert handle.result(120).status == "complete"
        workers = {event.data["worker"] for event in handle.events() if event.kind == "step.started"}

    arrivals = sorted(call.received_at for call in fleet.model.calls)
    assert len(arrivals) == 24
    assert len(workers) > 1
    # A call arrives some time after its turn. So each is held against the submit, which is before any turn.
    submitted = next(iter(handle._facts.steps.values())).scheduled.at_ms / 1000
    assert all(arrival >= submitted + number // 5 for number, arrival in enumerate(arrivals))
    assert all(later - earlier >= 1 for earlier, later in zip(arrivals, arrivals[10:], strict=False))


def test_steps_go_to_their_queue_and_status_tells_when_nobody_serves_it(tmp_path):
    gpu = {"runtime": {"queue": "gpu"}}
    nodes = {"by_node": {"queue": "gpu"}, "by_agent": [], "overruled": {"queue": "awp"}, "plain": []}
    files = graph_files(
        nodes,
        agents={"by_agent": gpu, "overruled": gpu},
        files=agent_files("spare", gpu),
        execution={"error_handling": {"fallback_agent": "spare"}},
    )
    with Fleet(tmp_path, AWP_LEASE_SECONDS="3") as fleet:
        presence = fleet.client._link.store.presence
        fleet.model.script = lambda call: (
            Failure(400) if asker(call) == "plain" else managed(delegate("hand"), complete())(call)
        )
        handle = fleet.submit(files)
        assert "queue awp, which the run needs" in handle.status().warnings[-1]

        plain = fleet.add_worker()
        wait_for_event(handle, "step.scheduled", 5)
        until(presence.workers)
        assert "queue gpu, which step by_" in fleet.command("status", handle.run_id).stdout

        special = fleet.add_worker("-Q", "gpu", "--concurrency", "3")
        loop = fleet.submit(loop_files(manager=gpu))
        assert not any("No worker" in warning for warning in handle.result(120).warnings)
        assert loop.result(120).status == "complete"
        on_gpu = {
            event.data["step"]: event.data["worker"].endswith(f":{special.pid}")
            for event in [*handle.events(), *loop.events()]
            if event.kind == "step.started"
        }
        turns = {step.spec.id for step in loop._facts.steps.values() if step.spec.kind == "manager"}
        assert {step for step in on_gpu if on_gpu[step]} == {"by_node", "by_agent", "plain~fallback", *turns}
        assert "test-flow.coordinator" not in special.log

        until(lambda: len(presence.workers()) == 2)
        found = presence.workers()[1]
        assert (found.name, found.queues, found.pool, found.slots) == (
            f"{special.folder.name}@test",
            ["gpu"],
            "threads",
            3,
        )
        fleet.client._link.dispatcher._app.control.cancel_consumer("gpu")
        until(lambda: presence.served_queues() == {"awp"})
        os.kill(plain.pid, signal.SIGTERM)
        until(lambda: not presence.workers())


@pytest.mark.slow
def test_an_embedded_run_takes_every_queue(model, tmp_path):
    with Client() as client:
        handle = client.submit(write(tmp_path / "flow", graph_files({"only": {"queue": "gpu"}})), "Go")

        assert handle.result(120).status == "complete"
