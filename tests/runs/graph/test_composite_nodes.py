import json
import re
import threading

import pytest

from awp_celery.testing import Failure
from tests.support.fleet import statuses
from tests.support.folders import NO_RETRIES, OK, agent_files, asker, graph_files
from tests.support.tools import by_agent, calling, codes, with_tools


def shown(call, name):
    found = re.search(rf"### Context: {name}\n```\n(.*?)\n```", call.prompt, re.DOTALL)
    return found and found[1]


def fanning(files=None, manifest=None, **fan_out):
    node = {"fan_out": {"enabled": True, "source_field": "state.things", **fan_out}}
    return graph_files({"each": node}, execution=NO_RETRIES, files=files, manifest=manifest)


def test_a_loop_sees_its_last_pass_and_goes_on_while_its_condition_holds(fleet):
    fleet.model.script = lambda call: {
        "n": json.loads(shown(call, "count") or '{"n": 0}')["n"] + 1,
        "confidence": 1,
    }
    loop = {"enabled": True, "max_iterations": 9, "until_condition": "state.count.n < 3"}
    result = fleet.run(graph_files({"count": {"loop": loop}}, run_budget={"max_agent_runs": 1}))

    assert (result.status, result.state["count"]["n"], result.state["count"]["_loop_iterations"]) == (
        "complete",
        3,
        3,
    )
    assert [each["n"] for each in result.state["count"]["_loop_history"]] == [1, 2, 3]
    assert result.state["_run_budget"]["agent_runs"] == 1


def test_items_keep_their_order_and_a_failed_one_is_an_entry_that_retry_fills(fleet):
    last_is_in, broken = threading.Event(), {"b"}

    def script(call):
        item = shown(call, "fan_out_item")
        if item == "c":
            last_is_in.set()
        assert last_is_in.wait(30)
        return Failure(400, "no") if item in broken else {"seen": item, "confidence": 0.9}

    fleet.model.script = script
    handle = fleet.submit(fanning(), state={"things": ["a", "b", "c"]})
    result = handle.result(60)

    assert [item.get("seen") for item in result.state["each"]["items"]] == ["a", None, "c"]
    assert (result.status, result.state["each"]["confidence"]) == ("partial", 0.6)

    broken.clear()
    result = handle.retry().result(60)

    assert [item["seen"] for item in result.state["each"]["items"]] == ["a", "b", "c"]
    assert (result.status, len(fleet.model.calls)) == ("complete", 4)


def test_max_parallel_holds(fleet):
    handle = fleet.submit(fanning(max_parallel=2), state={"things": list(range(7))})
    assert handle.result(60).status == "complete"

    running = most = 0
    for event in handle.events():
        running += {"step.scheduled": 1, "step.settled": -1}.get(event.kind, 0)
        most = max(most, running)
    assert most == 2


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"aggregation": "concat"}, {"words": ["x", "!", "y", "!", "x", "!"]}),
        ({"aggregation": "majority"}, {"words": ["x", "!"], "_votes": 2}),
        ({"aggregation": "reduce", "reducer": "merge_json_arrays"}, {"result": ["x", "!", "y"]}),
        ({"aggregation": "reduce", "reducer": "joins:longest"}, {"result": 6}),
    ],
)
def test_fan_in(fleet, keys, expected):
    fleet.model.script = lambda call: {"words": [shown(call, "word"), "!"], "confidence": 1}
    files = {"joins.py": "def longest(values):\n    return sum(map(len, values))"}
    result = fleet.run(
        fanning(files, variable="word", target_field="joined", **keys), state={"things": ["x", "y", "x"]}
    )

    assert result.state["each"].items() >= expected.items()
    assert result.state["joined"].items() >= expected.items()


def test_a_tie_is_no_majority(fleet):
    fleet.model.script = lambda call: {"vote": shown(call, "fan_out_item"), "confidence": 1}

    assert fleet.run(fanning(aggregation="majority"), state={"things": ["x", "y"]}).reason == "no_majority"


def test_the_first_to_succeed_cancels_the_rest(fleet):
    over = threading.Event()

    def script(call):
        item = shown(call, "fan_out_item")
        if item == "quick":
            fleet.model.wait_for(3)
        elif item == "slow":
            over.wait(60)
        return Failure(400, "no") if item == "bad" else {"by": item, "confidence": 0.7}

    fleet.model.script = script
    result = fleet.run(fanning(aggregation="first"), state={"things": ["slow", "bad", "quick"]})
    over.set()

    assert (result.status, result.state["each"]["by"], result.state["each"]["confidence"]) == (
        "complete",
        "quick",
        0.7,
    )
    assert statuses(result)["each[0]"] == "superseded"
    assert fleet.balances(result.run_id)["tokens"].reserved == 0


@pytest.mark.parametrize(
    ("state", "status"), [({}, "failed"), ({"things": 3}, "failed"), ({"things": []}, "complete")]
)
def test_a_source_with_no_items(fleet, state, status):
    result = fleet.run(fanning(), state=state)

    assert (result.status, result.state["each"]["items"], fleet.model.calls) == (status, [], [])


def routing():
    nodes = {
        "sort": {"type": "classify", "branches": {"billing": ["refund"], "bug": ["fix"]}},
        "refund": ["sort"],
        "receipt": ["refund"],
        "fix": ["sort"],
        "reply": ["receipt", "fix"],
    }
    return graph_files(nodes, execution=NO_RETRIES)


def test_pruned_branches_are_skipped_and_the_run_is_complete(fleet):
    fleet.model.script = {"label": "Bug", "confidence": 0.9}
    result = fleet.run(routing())

    assert (result.status, result.state["sort"]["label"]) == ("complete", "bug")
    assert [step.status for step in result.steps] == [
        "complete",
        "skipped",
        "skipped",
        "complete",
        "complete",
    ]


def test_an_unknown_label_is_asked_for_again_and_picks_no_branch(fleet):
    fleet.model.script = {"label": "weather", "confidence": 0.9}
    result = fleet.run(routing())

    assert (result.status, [asker(call) for call in fleet.model.calls]) == ("failed", ["sort"] * 3)


def tournament(agent=None):
    names = ["e1", "e2", "e3", "e4", "e5"]
    files = {path: text for name in names for path, text in agent_files(name, agent).items()}
    node = {"type": "tournament", "agent": "", "entrants": names, "description": "The highest number wins."}
    return graph_files({"best": node}, files=files, execution=NO_RETRIES)


def test_a_tournament_of_five_makes_four_matches(fleet):
    def script(call):
        if "judge of a match" not in call.system:
            return {"number": {"e3": 9}.get(asker(call), int(asker(call)[1])), "confidence": 0.8}
        first, second = re.findall(r'"number": (\d)', call.prompt)
        return {"reason": "It is higher.", "winner": "A" if first > second else "B"}

    fleet.model.script = script
    best = fleet.run(tournament()).state["best"]

    assert (best["winner"], best["result"]["number"], best["confidence"]) == ("e3", 9, 0.8)
    assert [match["between"] for match in best["matches"]] == [
        ["e1", "e2"],
        ["e3", "e4"],
        ["e2", "e3"],
        ["e3", "e5"],
    ]
    assert len(fleet.model.calls) == 5 + 4


def test_an_unreadable_verdict_picks_no_winner_and_entrants_only_read(fleet):
    entrant = calling([("file.write", {"path": "a", "content": ""}), ("file.list", {})])
    fleet.model.script = lambda call: (
        {"winner": "both"} if "judge of a match" in call.system else entrant(call)
    )
    result = fleet.run(tournament(with_tools()))

    assert (result.status, result.reason, "winner" in result.state["best"]) == (
        "failed",
        "invalid_output",
        False,
    )
    assert {tuple(codes(call.tool_results)) for call in fleet.model.calls if call.tool_results} == {
        (403, 200)
    }


@pytest.mark.parametrize(
    ("reducer", "expected"), [("concat", "b\nc\n\na\nb"), ("dedupe_lines", "b\nc\na"), ("count", 2)]
)
def test_a_reduce_node_needs_no_model(fleet, reducer, expected):
    fleet.model.script = by_agent(
        one={"text": "a\nb", "confidence": 1}, two={"text": "b\nc", "confidence": 1}
    )
    node = {"type": "reduce", "agent": "", "reducer": reducer, "depends_on": ["two", "one"]}
    result = fleet.run(graph_files({"one": [], "two": [], "all": node}))

    assert (result.state["all"], len(fleet.model.calls)) == ({"result": expected}, 2)


def test_a_fallback_agent_stands_in(fleet):
    fleet.model.script = by_agent(first=Failure(400, "no"), spare=OK, second=OK)
    execution = {"error_handling": {"fallback_agent": "spare"}}
    result = fleet.run(
        graph_files({"first": [], "second": ["first"]}, files=agent_files("spare"), execution=execution)
    )

    assert (result.status, result.state["first"]) == ("complete", OK)
    assert statuses(result) == {"first": "provider_error", "first~fallback": "complete", "second": "complete"}
    assert any("spare stood in" in warning for warning in result.warnings)
