"""A value that is marked or withheld reaches no other agent, by whichever path."""

import json

import pytest

from tests.support.folders import OK, asker, complete, delegate, graph_files, turn_of
from tests.support.tools import by_agent, calling, codes
from tests.support.trees import lead, led_by, manager_of, tree

SECRET = "hidden-91000"
NUMBER = {"type": "number"}
SENSITIVE, UNSHARED = {"x-awp-sensitive": True}, {"x-awp-shareable": False}
NESTED = {"card": {"pin": SECRET}, "pin": "public-pin"}


def schema(defs=None, **fields):
    return {"type": "object", "properties": {"confidence": NUMBER, **fields}, "$defs": defs or {}}


@pytest.mark.parametrize(
    ("output", "result"),
    [
        ({"contract": schema(pin=SENSITIVE)}, {"pin": SECRET}),
        ({"contract": schema(pin=UNSHARED)}, {"pin": SECRET}),
        ({"contract": {"confidence": NUMBER, "pin": SENSITIVE}}, {"pin": SECRET}),
        ({"contract": schema(**{"a.pin": UNSHARED})}, {"a.pin": SECRET}),
        ({"contract": schema(card={"properties": {"pin": SENSITIVE}})}, NESTED),
        ({"contract": {"confidence": NUMBER, "card": {"properties": {"pin": {"sensitive": True}}}}}, NESTED),
        ({"contract": schema(pins={"items": SENSITIVE})}, {"pins": [SECRET]}),
        (
            {
                "contract": schema(
                    {"C": {"properties": {"pin": UNSHARED, "next": {"$ref": "#/$defs/C"}}}},
                    card={"anyOf": [{"$ref": "#/$defs/C"}]},
                )
            },
            {"card": {"next": {"pin": SECRET}}},
        ),
        ({"contract": "marked.json", "schema": "plain.json"}, {"pin": SECRET}),
    ],
)
def test_a_marked_field_reaches_only_the_caller(fleet, output, result):
    schemas = {"marked": schema(pin=SENSITIVE), "plain": schema()}
    files = {f"agents/one/{name}.json": json.dumps(each) for name, each in schemas.items()}
    fleet.model.script = by_agent(one={**result, **OK}, two=OK)
    handle = fleet.submit(
        graph_files({"one": [], "two": ["one"]}, agents={"one": {"output": output}}, files=files)
    )
    state, told = handle.result(60).state, fleet.model.calls[-1].text

    assert state["one"] == {**result, **OK}
    assert (SECRET in told, "fine" in told, "public-pin" in told) == (False, True, result is NESTED)
    assert SECRET not in str([event.data for event in handle.events()])


def test_an_isolated_subworkflow_is_not_given_the_list(fleet):
    inner = {f"inner/{path}": text for path, text in graph_files({"reader": []}).items()}
    node = {"agent": "", "subworkflow": "inner", "fan_out": {"source": "tickets", "variable": "ticket"}}
    files = graph_files(
        {"each": node}, files=inner, manifest={"state": {"sharing": {"strategy": "isolated"}}}
    )
    fleet.run(files, state={"tickets": ["ticket-1", "ticket-2"]})

    assert [call.text.count("ticket-") for call in fleet.model.calls] == [1, 1]


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("forbidden", [["payroll"], ["pay*"], []])
def test_a_withheld_result_stays_from_all_below_a_submanager(fleet, forbidden, depth):
    withheld = bool(forbidden)
    keys = {
        "forbidden_inheritance_keys": forbidden,
        "context_budget": {"total_chars": 100, "min_per_entry": 100},
        "manifest": {
            "workflow": {"name": f"withholds-{len(str(forbidden))}-{depth}"},
            "memory": {"enabled": True},
        },
    }
    spill = "workspace/context/payroll.json"
    root_digests = []

    def worker(call):
        if asker(call) == "payroll":
            return {"findings": SECRET, "padding": "x" * 200, "confidence": 0.9}
        if asker(call) == "editor":  # which makes the spilled file one of the run's own
            return calling(("file.write", {"path": spill, "content": SECRET}), then=OK)(call)
        looks = [
            ("digest.fetch", {"sha": root_digests[0]}),
            ("file.read", {"path": spill}),
            ("memory.search", {"query": "hidden-"}),
            ("board.read", {}),
        ]
        return calling(looks)(call)

    reading = delegate("reader", tools_allowed=["file.read", "memory.search"])
    below = {"team": reading} if depth == 1 else {"team": lead("squad"), "squad": reading}
    script = led_by(worker, root=[delegate("payroll"), delegate("editor"), lead("team"), complete()], **below)

    def noting_digests(call):
        if manager_of(call) == "root" and turn_of(call) == 2:
            root_digests.append(call.prompt.partition("## MY DIGEST\n")[2][:12])
        return script(call)

    fleet.model.script = noting_digests
    fleet.run(tree(keys))
    calls_below = [call for call in fleet.model.calls if manager_of(call) in below or asker(call) == "reader"]
    looked = [call for call in calls_below if asker(call) == "reader"][-1].tool_results

    assert codes(looked) == ([403, 404, 200, 200] if withheld else [200] * 4)
    assert [SECRET in str(each) for each in looked] == [not withheld] * 3 + [False]
    assert any(SECRET in call.text for call in calls_below) is not withheld
