import re

import pytest

from tests.faults.support import Gate
from tests.support.fleet import wait_for_event
from tests.support.folders import OK, agent_files, asker, complete, delegate, graph_files
from tests.support.tools import calling
from tests.support.trees import family, lead, led_by, manager_of, tree


def shares(handle):
    return [event.data["share"] for event in handle.events() if event.kind == "child.started"]


def first_prompt(fleet, manager):
    return next(call for call in fleet.model.calls if manager_of(call) == manager)


@pytest.mark.parametrize(
    ("decision", "fraction"),
    [(lead("a"), 0.3), (lead(*"abcd"), 0.2), (lead("a", submanager_budget_fraction=0.6), 0.6)],
)
def test_a_share_is_reserved_and_the_rest_comes_back(fleet, decision, fraction):
    gate = fleet.model.script = Gate(lambda call: manager_of(call) != "root", led_by(root=decision))
    count = len(decision["delegations"])
    handle = fleet.submit(tree(max_total_tokens=1_000_000, max_concurrent_submanagers=4))
    gate.wait_for(count)
    during = fleet.balances(handle.run_id)["tokens"]
    gate.open()
    result = handle.result(60)
    after = fleet.balances(handle.run_id)
    lent = [share["tokens"] for share in shares(handle)]

    assert lent == pytest.approx([(1_000_000 - during.committed) * fraction] * count, abs=1)
    assert (result.status, during.reserved) == ("complete", sum(lent))
    assert {account.reserved for account in after.values()} == {0}
    assert after["tokens"].committed == result.usage.tokens == fleet.model.billed_tokens
    assert after["loops"].committed == 2 + count


@pytest.mark.parametrize(
    ("cap", "told"),
    [
        ({"max_depth": 1}, "max_depth"),
        ({"max_concurrent_submanagers": 1}, "cap on submanagers"),
        ({"max_total_submanagers_per_run": 1}, "cap on submanagers"),
    ],
)
def test_at_a_cap_a_deeper_submanager_is_a_plain_worker(fleet, cap, told):
    fleet.model.script = led_by(root=lead("middle"), middle=lead("bottom"))
    handle = fleet.submit(tree(**cap))
    result = handle.result(60)

    assert (result.status, len(family(fleet, handle))) == ("complete", 2)
    assert "bottom" in map(asker, fleet.model.calls)
    assert told in " ".join([*result.warnings, *(call.prompt for call in fleet.model.calls)])


def test_the_total_cap_holds_between_branches_that_spawn_at_once(fleet):
    fleet.model.script = led_by(root=lead("a", "b"), a=lead("a1", "a2"), b=lead("b1", "b2"))
    handle = fleet.submit(tree(max_total_submanagers_per_run=4, max_concurrent_submanagers=9))

    assert (handle.result(60).status, len(family(fleet, handle))) == ("complete", 1 + 4)


def test_at_the_concurrent_cap_the_roots_submanagers_wait(fleet):
    gate = fleet.model.script = Gate(lambda call: manager_of(call) != "root", led_by(root=lead(*"abc")))
    handle = fleet.submit(tree(max_concurrent_submanagers=1))
    wait_for_event(handle, "step.waiting", 2, reason="submanagers")
    gate.open()

    assert handle.result(60).status == "complete"
    moves = [event.kind for event in handle.events() if event.kind.startswith("child.")]
    assert moves == ["child.started", "child.ended"] * 3


def test_an_embedded_loops_submanagers_wait_too(fleet):
    fleet.model.script = led_by(root=lead("a", "b"))
    config = {"budget": {"max_concurrent_submanagers": 1}, "validation": {"llm": {"enabled": False}}}
    handle = fleet.submit(graph_files({"team": {"type": "delegation_loop", "agent": "", "config": config}}))

    assert (handle.result(60).status, len(family(fleet, handle))) == ("complete", 4)


@pytest.mark.parametrize(
    ("envelope", "inherited"),
    [
        ({}, {"one", "two"}),
        ({"forbidden_inheritance_keys": ["two"]}, {"one"}),
        ({"inherited_state_keys": ["two", "three"], "forbidden_inheritance_keys": ["two"]}, {"two"}),
    ],
)
def test_what_a_submanager_inherits(fleet, envelope, inherited):
    fleet.model.script = led_by(root=lead("sub", **envelope))
    state = {name: f"value-{name}" for name in ("one", "two", "three")}
    handle = fleet.submit(tree({"forbidden_inheritance_keys": ["three"]}), state=state)
    handle.result(60)
    _, child = family(fleet, handle)

    assert child.state.keys() & state.keys() == inherited
    assert set(re.findall(r"value-(\w+)", first_prompt(fleet, "sub").text)) == inherited
    assert child.state["task"] == "Do the part named sub."


def test_a_submanager_can_have_an_agent_of_its_own(fleet):
    decision = lead("own", submanager_agent="expert")
    decision["delegations"] += lead("lost", submanager_agent="absent")["delegations"]
    fleet.model.script = led_by(root=decision)
    result = fleet.run(tree({"manager": {}, "files": agent_files("expert")}))

    assert "You are the agent expert" in first_prompt(fleet, "own").system
    assert "You are the agent manager" in first_prompt(fleet, "lost").system
    assert any("no usable agent absent" in warning for warning in result.warnings)


def test_files_come_back_and_a_clash_keeps_both(fleet):
    def write(call):
        paths = ["output/notes.txt", f"output/{asker(call)}.txt"]
        writes = [("file.write", {"path": path, "content": f"Written by {asker(call)}."}) for path in paths]
        return calling(writes, then=OK)(call)

    tools = {"tools_allowed": ["file.write"]}
    fleet.model.script = led_by(
        write,
        root=[delegate("own", **tools), lead("a", "b")],
        a=delegate("under_a", **tools),
        b=delegate("under_b", **tools),
    )
    handle = fleet.submit(tree())
    result = handle.result(60)

    assert handle.read_file("output/notes.txt") == b"Written by own."
    for name in "ab":
        assert result.state[name]["_merged_files"] == [
            f"output/{name}__notes.txt",
            f"output/under_{name}.txt",
        ]
        assert handle.read_file(f"output/{name}__notes.txt") == f"Written by under_{name}.".encode()


@pytest.mark.parametrize(
    ("last", "confidence", "status"),
    [
        ({**complete(), "confidence": 0.37}, 0.37, "complete"),
        ({"decision": "fail", "reason": "It cannot be done."}, 0.0, "failed"),
    ],
)
def test_the_confidence_is_the_childs_own(fleet, last, confidence, status):
    fleet.model.script = led_by(root=lead("sub"), sub=last)
    result = fleet.run(tree())
    (step,) = result.steps

    assert (result.state["sub"]["confidence"], step.status) == (confidence, status)
    assert (result.state["sub"]["_submanager_run_id"],) == step.child_runs
    assert result.state["sub"]["_submanager_depth"] == 1
