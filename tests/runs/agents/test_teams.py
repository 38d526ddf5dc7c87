import json
import threading

import pytest

from awp_celery.testing import Answer, Failure
from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import (
    EXAMPLES,
    NO_RETRIES,
    OK,
    QUICK_RETRY,
    agent_files,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
)
from tests.support.tools import by_agent, calling, codes, with_tools

DRIVER = {"runtime": {"role": "driver"}}


def driving(*lines, helper=None, **options):
    """A driver in Python, whose lines leave what they saw in `seen`."""
    body = "".join(f"        {line}\n" for line in lines)
    head = "from awp_celery import Team, ToolRefused\nclass Agent:\n    def run(self, task, state):\n"
    code = f"{head}        team = Team()\n{body}        return {{'seen': seen, 'confidence': 1}}"
    files = agent_files("helper", helper) | options.pop("files", {})
    return graph_files(
        {"lead": []},
        agents={"lead": DRIVER},
        code={"lead": code},
        files=files,
        **{"execution": NO_RETRIES, **options},
    )


def seen(handle):
    result = handle.result(60)
    assert "seen" in result.state["lead"], result
    return result.state["lead"]["seen"]


@pytest.fixture
def release():
    event = threading.Event()
    yield event
    event.set()


@pytest.mark.parametrize(
    ("reply", "expected"), [(OK, ["replied", OK]), (Failure(400, "no"), ["target_failed", None])]
)
def test_ask_is_answered_or_its_target_fails(fleet, reply, expected):
    fleet.model.script = reply
    handle = fleet.submit(
        driving("a = team.ask('Why?', agent='helper', timeout=60)", "seen = [a.outcome, a.result]")
    )

    assert seen(handle) == expected


def test_ask_times_out_with_a_handle_and_causes_no_second_execution(fleet, release):
    fleet.model.script = lambda _: release.wait(60) and OK
    lines = [
        "first = team.ask('Why?', agent='helper', timeout=0.2, key='k')",
        "again = team.ask('Why?', agent='helper', timeout=0.1, key='k')",
        "last = team.join(first.handle)",
        "seen = [first.outcome, again.outcome, again.handle == first.handle, last.outcome]",
    ]
    handle = fleet.submit(driving(*lines))
    wait_for_event(handle, "tool.started", tool="team.join")
    release.set()

    assert (seen(handle), len(fleet.model.calls)) == (["timed_out", "timed_out", True, "replied"], 1)


def test_ask_tells_when_its_target_is_cancelled(fleet, release):
    fleet.model.script = lambda _: release.wait(60) and OK
    handle = fleet.submit(driving("seen = team.ask('Why?', agent='helper', timeout=60).outcome"))
    fleet.client.get(wait_for_event(handle, "child.started").data["child"]).cancel()

    assert seen(handle) == "target_cancelled"


def test_a_spawn_reserves_its_budget_or_is_refused(fleet, release):
    fleet.model.script = lambda _: release.wait(60) and OK
    lines = [
        "first = team.spawn('One', agent='helper', budget={'tokens': 7000})",
        "try: seen = [team.spawn('Two', agent='helper', budget={'tokens': 7000})]",
        "except ToolRefused as refusal: seen = [str(refusal)]",
        "seen += [team.cancel(first), team.join(first).outcome, team.steer(first, 'Too late')]",
        "team.spawn('Left running', agent='helper', budget={'tokens': 3000})",
    ]
    handle = fleet.submit(
        driving(*lines, run_budget={"max_total_tokens": 10_000, "enabled_limits": ["max_total_tokens"]})
    )
    refusal, *rest = seen(handle)

    assert ("3,000 tokens are free" in refusal, rest) == (True, [True, "target_cancelled", False])
    assert (handle.status().status, handle.status().reason) == ("partial", "spawn_unaffordable")
    assert fleet.balances(handle.run_id)["tokens"].reserved == 0
    assert {fleet.client.get(child).status().status for child in handle.status().steps[0].child_runs} == {
        "cancelled"
    }


def test_a_driver_reacts_to_each_child_as_it_settles(fleet, release):
    def script(call):
        if "Third" in call.prompt:
            release.set()
        assert "Slow" not in call.prompt or release.wait(60)
        return OK

    fleet.model.script = script
    lines = [
        "slow, quick = team.spawn('Slow', agent='helper'), team.spawn('Quick', agent='helper')",
        "seen = [team.await_event().handle == quick, team.await_event(timeout=0).kind]",
        "team.spawn('Third', agent='helper')",
        "seen += [team.await_event().kind for _ in range(3)]",
    ]

    assert seen(fleet.submit(driving(*lines))) == [True, "pending", "settled", "settled", "idle"]


def test_steering_is_read_before_settling_and_answers_questions(fleet, release):
    def script(call):
        if not call.tool_results:
            return Answer(
                tool_calls=[("driver.report", {"text": "Found one."}), ("driver.ask", {"text": "Which?"})]
            )
        assert release.wait(60)
        return {
            "answer": call.tool_results[1]["data"]["answer"],
            "last_told": call.messages[-1]["content"],
            "confidence": 1,
        }

    fleet.model.script = script
    lines = [
        "child = team.spawn('Look', agent='helper')",
        "seen = sorted([team.await_event().text, team.await_event().text])",
        "team.steer(child, 'The red one')",
        "team.ask('Pause', agent='pause', timeout=60)",
        "team.steer(child, 'Also count them')",
        "seen.append(team.join(child).result)",
    ]
    pause = agent_files(
        "pause",
        code="class Agent:\n    def run(self, *_):\n        return {'confidence': 1}",
    )
    handle = fleet.submit(driving(*lines, files=pause))
    wait_for_event(handle, "tool.started", tool="team.join")
    release.set()

    assert seen(handle) == [
        "Found one.",
        "Which?",
        {"answer": "The red one", "last_told": "Your driver says: Also count them", "confidence": 1},
    ]


def test_a_retried_child_is_told_again_what_it_had_read(fleet):
    told = []

    def script(call):
        said = [each["content"] for each in call.messages if "Your driver says" in (each["content"] or "")]
        if not told and not call.tool_results:
            return Answer(tool_calls=[("driver.ask", {"text": "Which?"})])
        told.append(said)
        return "no JSON" if len(told) == 1 else OK

    fleet.model.script = script
    lines = [
        "child = team.spawn('Look', agent='helper')",
        "team.await_event()",
        "seen = [team.steer(child, 'The red one'), team.join(child).outcome]",
    ]
    once = {"output": {"contract": {"confidence": {"type": "number"}}, "validation": {"max_retries": 0}}}

    assert seen(fleet.submit(driving(*lines, helper=once, execution=QUICK_RETRY))) == [True, "replied"]
    assert told == [[], ["Your driver says: The red one"]]


def test_a_childs_files_come_back_and_a_strangers_handle_is_refused(fleet):
    fleet.model.script = calling(("file.write", {"path": "output/a", "content": "x"}), then=OK)
    other = fleet.run(driving("seen = 0")).run_id
    lines = [
        "team.ask('Write', agent='helper', timeout=60)",
        f"try: seen = team.cancel({other!r})",
        "except ToolRefused as refusal: seen = refusal.status",
    ]
    handle = fleet.submit(driving(*lines, helper=with_tools("file.write")))

    assert (seen(handle), handle.status().files) == (404, ("output/a",))


def test_two_agents_that_delegate_to_each_other_stop_at_the_depth_limit(fleet):
    def asking(other):
        return calling(("team.ask", {"task": "Over to you.", "agent": other, "timeout": 60}), then=OK)

    fleet.model.script = by_agent(ping=asking("pong"), pong=asking("ping"))
    files = graph_files(
        {"ping": []},
        agents={"ping": with_tools("team.ask")},
        files=agent_files("pong", with_tools("team.ask")),
    )
    result = fleet.run(files)

    assert len(fleet.model.calls) == 2 * 5
    assert (result.status, result.reason, result.state["ping"]) == ("partial", "max_depth", OK)
    assert "orchestration.growth.max_depth" in result.message


def test_a_worker_cannot_spawn(fleet):
    spawn = calling(("team.spawn", {"task": "More."}))
    fleet.model.script = managed(delegate("w", tools_allowed=["team.*"]), complete(), worker=spawn)
    assert codes(fleet.run(loop_files()).state["w"]["results"]) == [403]

    fleet.model.script = spawn
    agents = {"in_role": with_tools("team.*") | {"runtime": {"role": "worker"}}, "with_all": with_tools()}
    state = fleet.run(graph_files({"in_role": [], "with_all": []}, agents=agents)).state
    assert codes(state["in_role"]["results"] + state["with_all"]["results"]) == [403, 403]


def test_an_analyst_reads_a_trace_and_nothing_else(fleet):
    entrant = calling(("arithmetic.add", {"a": 40, "b": 2}), then={"mine": "an entry", "confidence": 1})
    analyst = calling([("trace.read", {}), ("file.list", {})])

    def script(call):
        return (
            {"winner": "A", "reason": "the verdict"}
            if "judge of" in call.system
            else (analyst if asker(call) == "analyst" else entrant)(call)
        )

    fleet.model.script = script
    nodes = {
        "best": {"type": "tournament", "agent": "", "entrants": ["entrant", "entrant"]},
        "analyst": ["best"],
    }
    agents = {"analyst": with_tools() | {"runtime": {"role": "analyst"}}}
    result = fleet.run(
        graph_files(nodes, agents=agents, files=agent_files("entrant", with_tools("arithmetic.add")))
    )
    trace, other = result.state["analyst"]["results"]

    assert (other["status"], all(text in json.dumps(trace) for text in ("an entry", "42"))) == (403, True)
    assert not any(word in fleet.model.calls[-1].text for word in ("the verdict", "winner"))


def test_the_example_runs_on_one_slot(tmp_path):
    def script(call):
        if "Read the trace" in call.system:
            return calling(
                ("trace.read", {}), then={"correction": f"Not: {call.tool_results[:1]}", "confidence": 1}
            )(call)
        weak = "risks" in call.prompt and "Not:" not in call.prompt
        return {"finding": "a guess" if weak else "solid", "confidence": 0.2 if weak else 0.9}

    with Fleet(tmp_path) as fleet:
        fleet.add_worker("-c", "1")
        fleet.model.script = script
        done = fleet.command("run", EXAMPLES / "team", "-t", "Should we move office?", "--json")
    lead = json.loads(done.stdout)["state"]["lead"]

    assert (done.returncode, lead["confidence"], len(fleet.model.calls)) == (0, 0.9, 3 + 2 + 1)
    assert "a guess" in fleet.model.calls[-1].prompt
