import json
from datetime import UTC, datetime, timedelta

import pytest

from awp_celery import InvalidInput
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, asker, graph_files
from tests.support.processes import until
from tests.support.tools import calling, codes, with_tools

GATE = {"type": "wait", "agent": "", "signal": "reviewed"}


def gated(gate=GATE, **options):
    return graph_files({"draft": [], "gate": {**gate, "depends_on": ["draft"]}, "send": ["gate"]}, **options)


def suspended(handle, times=1):
    wait_for_event(handle, "step.waiting", times, suspends=True)
    return handle.status()


def test_a_signal_wakes_the_run_and_its_payload_is_the_output(fleet):
    handle = fleet.submit(gated())
    assert suspended(handle).status == "suspended"
    waiting = fleet.command("status", handle.run_id)

    assert (waiting.returncode, "gate: It waits for the signal reviewed." in waiting.stdout) == (4, True)
    # The list learns of it from the advance that follows the event.
    until(lambda: fleet.client.runs(1)[0].status == "suspended", "the list to show it as suspended")
    assert fleet.command("signal", handle.run_id, "reviewed", '{"note": "ship it"}').returncode == 0
    assert handle.result(60).state["gate"] == {"note": "ship it"}
    assert "ship it" in fleet.model.calls[-1].prompt
    assert handle.signal("reviewed", {"note": "ship it"}) is False
    with pytest.raises(InvalidInput, match="has ended"):
        handle.signal("other")


def test_early_signals_are_kept_in_order_and_a_repeat_changes_nothing(fleet):
    waits = {
        "hold": {**GATE, "signal": "go"},
        "one": {**GATE, "depends_on": ["hold"]},
        "two": {**GATE, "depends_on": ["one"]},
    }
    handle = fleet.submit(graph_files(waits))

    assert [handle.signal("reviewed", value) for value in (1, 1, 2)] == [True, False, True]
    handle.signal("go")
    state = handle.result(60).state
    assert [state[name] for name in waits] == [{}, {"value": 1}, {"value": 2}]


def test_a_wait_ignores_its_agent_and_can_time_out(fleet):
    result = fleet.run(gated({**GATE, "agent": "draft", "timeout": 0.2, "on_failure": "abort"}))

    assert statuses(result) == {"draft": "complete", "gate": "timeout", "send": "aborted"}
    assert len(fleet.model.calls) == 1


def test_the_runs_clock_stands_still_during_a_timer(fleet):
    result = fleet.run(
        gated({"type": "wait", "agent": "", "duration": "4s"}, execution={"timeout": {"total": 3.5}})
    )
    before, after = fleet.model.calls

    assert result.status == "complete"
    assert after.received_at - before.received_at >= 4


@pytest.mark.parametrize(("hours", "ends"), [(-1, "complete"), (1, "timeout")])
def test_an_instant(fleet, hours, ends):
    until = (datetime.now(UTC) + timedelta(hours=hours)).isoformat()

    assert (
        statuses(fleet.run(gated({"type": "wait", "agent": "", "until": until, "timeout": 0.2})))["gate"]
        == ends
    )


def test_a_suspended_run_can_be_cancelled_and_reopened(fleet):
    handle = fleet.submit(gated())
    suspended(handle)

    assert handle.cancel().status == "cancelled"
    handle.retry().signal("reviewed")
    assert handle.result(60).status == "complete"
    assert [asker(call) for call in fleet.model.calls] == ["draft", "send"]


def test_an_interactive_loop_asks_until_it_has_no_question(fleet):
    fleet.model.script = [
        {"question": "Which city?", "confidence": 0.3},
        {"question": "", "booked": True, "confidence": 1},
    ]
    handle = fleet.submit(graph_files({"book": {"loop": {"type": "interactive", "input_channel": "answer"}}}))
    (waiting,) = suspended(handle).waiting

    assert (waiting.signal, waiting.details) == ("answer", {"question": "Which city?"})
    handle.signal("answer", "Lisbon")
    assert handle.result(60).state["book"]["booked"] is True
    assert "Lisbon" in fleet.model.calls[1].prompt


def needing_approval(**approval):
    manifest = {"security": {"approval": {"tools": ["file.write"], **approval}}}
    return graph_files({"only": []}, agents={"only": with_tools("file.*")}, manifest=manifest)


def test_each_call_waits_under_its_own_id_showing_its_arguments(fleet):
    fleet.model.script = calling(
        [("file.write", {"path": name, "content": "x"}) for name in "abc"] + [("file.list", {})]
    )
    handle, names = fleet.submit(needing_approval()), []
    for number, answer in enumerate([None, {"approved": False, "reason": "Not b."}, {"approved": "no"}], 1):
        suspended(handle, number)
        (waiting,) = json.loads(fleet.command("status", handle.run_id, "--json").stdout)["waiting"]
        assert waiting["details"]["arguments"]["path"] == "abc"[number - 1]
        names.append(waiting["signal"])
        handle.signal(waiting["signal"], answer)
    result = handle.result(60)

    assert (codes(result.state["only"]["results"]), result.files) == ([200, 403, 403, 200], ("a",))
    assert "Not b." in result.state["only"]["results"][1]["error"]
    assert (len(set(names)), len(fleet.model.calls)) == (3, 2)


def test_a_call_that_nobody_approves_in_time_is_not_made(fleet):
    fleet.model.script = calling(("file.write", {"path": "a", "content": "x"}), then=OK)

    assert fleet.run(needing_approval(timeout=0.2)).files == ()
    assert codes(fleet.model.calls[1].tool_results) == [408]
