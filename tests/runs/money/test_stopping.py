"""No credit, a bad key or a spent cap: nothing more is bought, and `retry` buys only what is missing."""

import pytest

from awp_celery.testing import Failure
from tests.faults.support import agent
from tests.support.fleet import Fleet, statuses
from tests.support.folders import (
    OK,
    agent_files,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
)
from tests.support.till import NO_CREDIT, bought, paying
from tests.support.tools import by_agent, calling, with_tools

ADD = ("arithmetic.add", {"a": 1, "b": 2})
REFUSALS = {
    "no credit": NO_CREDIT,
    "a bad key": Failure(401, "Incorrect API key"),
    "a gateway's budget": Failure(429, "Over the limit", code="budget_exceeded"),
}
ITEMS = {"fan_out": {"enabled": True, "source_field": "things", "max_parallel": 1}}


def askers(fleet):
    return [asker(call) for call in fleet.model.calls]


@pytest.mark.parametrize("refusal", REFUSALS.values(), ids=REFUSALS)
def test_a_refused_account_is_sent_nothing_more_until_retry(fleet, refusal):
    fleet.model.script = refusal
    handle = fleet.submit(graph_files({"each": ITEMS, "sum": ["each"]}), state={"things": [1, 2, 3]})
    result = handle.result(60)

    assert (result.status, askers(fleet)) == ("failed", ["each"])
    assert refusal.message in result.message and statuses(result)["sum"] == "dependency_failed"

    fleet.model.script = OK
    assert fleet.run(graph_files({"other": []})).status == "complete"
    assert handle.retry().result(60).status == "complete"
    assert askers(fleet) == ["each", "other", "each", "each", "each", "sum"]


def test_in_a_loop_neither_the_queued_workers_nor_the_manager_are_asked(fleet):
    fleet.model.script = managed(delegate("a", "b", "c"), complete(), worker=NO_CREDIT)
    handle = fleet.submit(loop_files(budget={"max_parallel_workers": 1}))
    assert "no credit" in handle.result(60).message and askers(fleet) == ["manager", "a"]

    fleet.model.script = managed(delegate("a", "b", "c"), complete())
    assert handle.retry().result(60).status == "complete"
    assert askers(fleet)[2:] == ["a", "b", "c", "manager"]


def test_retry_after_a_top_up_buys_one_call(fleet, till, engine):
    last = [NO_CREDIT]
    handle = till.submit_clerk(fleet, engine, paying("a", "b", "c", then=lambda call: last[0]))
    assert handle.result(60).reason == "provider_error"

    last[0] = OK
    assert handle.retry().result(60).status == "complete"
    assert (till.paid, bought(fleet.model)) == (["a", "b", "c"], [0, 1, 2, 3])


@pytest.mark.parametrize("code", [None, "from awp.runtime import StandaloneAgent as Agent"])
def test_a_managers_turn_goes_on_after_a_top_up(fleet, till, code):
    last = [NO_CREDIT]
    fleet.model.script = paying("a", then=lambda call: last[0])
    handle = fleet.submit(loop_files(manager=with_tools("till.pay"), code=code, files=till.files))
    assert handle.result(60).reason == "provider_error"

    last[0] = complete()
    result = handle.retry().result(60)
    assert (result.status, till.paid, bought(fleet.model, "manager")) == ("complete", ["a"], [0, 1])


def test_a_child_run_shares_the_stop(fleet):
    inner = {f"inner/{path}": text for path, text in graph_files({"deep": []}).items()}
    nodes = {"inner": {"agent": "", "subworkflow": "inner"}, "beside": [], "after": ["inner"]}
    fleet.model.script = NO_CREDIT
    result = fleet.run(graph_files(nodes, files=inner, execution={"mode": "sequential"}))

    assert len(fleet.model.calls) == 1
    assert statuses(result)["after"] == "dependency_failed"


@pytest.mark.parametrize("waiting", [("team.await_event", {}), "team.join"], ids=["await", "join"])
def test_a_spawned_agent_that_was_refused_goes_on_after_retry(fleet, waiting):
    def lead(call):
        handle = call.tool_results[0]["data"]["handle"] if call.tool_results else ""
        wait = ("team.join", {"handle": handle}) if waiting == "team.join" else waiting
        return calling(("team.spawn", {"task": "Help.", "agent": "helper"}), wait)(call)

    def refused_once_awaited(call):
        fleet.model.wait_for(lambda calls: bought(fleet.model, "lead") == [0, 1])
        return NO_CREDIT

    fleet.model.script = by_agent(lead=lead, helper=refused_once_awaited)
    agents = {"lead": with_tools("team.*")}
    handle = fleet.submit(graph_files({"lead": []}, agents=agents, files=agent_files("helper")))
    assert "no credit" in handle.result(60).message

    fleet.model.script = by_agent(lead=lead, helper=OK)
    result = handle.retry().result(60)
    assert result.state["lead"]["results"][1]["data"]["result"] == OK
    assert (bought(fleet.model, "lead"), bought(fleet.model, "helper")) == ([0, 1, 2], [0])


def test_a_named_fallback_is_still_tried(fleet):
    fleet.model.script = lambda call: NO_CREDIT if call.model == "main" else OK
    agents = {"each": {"model": {"name": "main", "fallback": "spare"}}}
    result = fleet.run(graph_files({"each": ITEMS}, agents=agents), state={"things": [1, 2]})

    assert result.status == "complete"
    assert [call.model for call in fleet.model.calls] == ["main", "spare", "spare"]


def test_a_403_about_one_prompt_stops_nothing(fleet):
    fleet.model.script = [Failure(403, "Your input was flagged"), OK]
    result = fleet.run(graph_files({"first": [], "second": ["first"]}))

    assert statuses(result) == {"first": "provider_error", "second": "complete"}


@pytest.mark.parametrize("handling", ["pass", "raise ValueError('wrapped')"])
def test_code_that_catches_the_refusal_is_not_built_on(fleet, handling):
    lines = [
        "try: LLMClient().chat_text([{'role': 'user', 'content': 'Go.'}])",
        f"except Exception: {handling}",
    ]
    code = {"first": agent(*lines, "return {'first': {'confidence': 1}}")}
    fleet.model.script = NO_CREDIT
    handle = fleet.submit(graph_files({"first": [], "second": ["first"]}, code=code))

    assert statuses(handle.result(60)) == {"first": "provider_error", "second": "dependency_failed"}
    fleet.model.script = OK
    assert handle.retry().result(60).status == "complete"


def test_after_max_tool_calls_the_step_closes_and_no_other_starts(tmp_path):
    agents = dict.fromkeys("abc", with_tools("arithmetic.add"))
    graph = graph_files({"a": [], "b": [], "c": ["a"]}, agents=agents, run_budget={"max_tool_calls": 1})
    loop = loop_files(budget={"max_tool_calls": 1})
    work = calling([ADD, ("arithmetic.add", {"a": 3, "b": 4})])
    with Fleet(tmp_path) as fleet:
        fleet.add_workers(1, "-c", "1")
        fleet.model.script = managed(
            delegate("a", "b", tools_allowed=["arithmetic.add"]), complete(), worker=work
        )
        for files in (graph, loop):
            fleet.model.calls.clear()
            handle = fleet.submit(files)
            result = handle.result(60)

            assert (result.status, result.message) == ("partial", "max_tool_calls reached")
            assert [each["status"] for each in result.state["a"]["results"]] == [200, 429]
            assert [name for name in askers(fleet) if name != "manager"] == ["a", "a"]
            assert {(step.status, step.attempts) for step in result.steps[1:]} == {("skipped", 0)}

            result = handle.retry(max_tool_calls=10).result(60)
            assert [each["status"] for each in result.state["a"]["results"]] == [200, 200]
            assert (result.status, bought(fleet.model, "a")) == ("complete", [0, 2, 2])
