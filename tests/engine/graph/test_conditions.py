import pytest

from tests.engine.driver import graph


def on(parent, condition):
    return {"agent": parent, "condition": condition}


@pytest.mark.parametrize(("score", "expected"), [(9, "queued"), (1, "condition_false")])
@pytest.mark.parametrize(
    "keys",
    [
        {"depends_on": ["a"], "when": "state.a.score > 5"},
        {"depends_on": [{"agent": "a", "when": "state.a.score > 5"}], "when": "True"},
    ],
)
def test_every_when_must_hold(keys, score, expected):
    run = graph({"a": [], "b": keys})
    run.complete("a", score=score)
    assert run.steps["b"] == expected


def test_intended_skips_leave_no_state_and_a_complete_run():
    run = graph({"off": {"enabled": False}, "no": {"when": "False"}, "child": ["off", "no"]})
    run.complete("child")
    assert run.ending == ("complete", None)
    assert list(run.state) == ["task", "child"]


def test_a_when_that_cannot_be_evaluated_runs_the_node_and_warns():
    run = graph({"a": {"when": "state.missing.score > 5"}})
    assert run.open == ["a"]
    assert "cannot be evaluated" in next(iter(run.facts.warnings))


@pytest.mark.parametrize(
    ("parent", "expected"),
    [
        ("complete", ["queued", "condition_false", "queued"]),
        ("failed", ["dependency_failed", "queued", "queued"]),
        ("skipped", ["dependency_skipped", "condition_false", "queued"]),
    ],
)
def test_dependency_conditions(parent, expected):
    conditions = ("success", "failure", "always")
    children = {condition: [on("a", condition)] for condition in conditions}
    run = graph({"a": {"enabled": parent != "skipped"}, **children})
    if parent != "skipped":
        (run.complete if parent == "complete" else run.fail)("a")
    assert [run.steps[condition] for condition in conditions] == expected


@pytest.mark.parametrize("edge", [str, lambda name: on(name, "success")])
def test_conditional_mode_prunes_a_branch_but_not_the_join(edge):
    nodes = {"yes": [], "no": {"when": "False"}, "below": [edge("no")], "join": [edge("yes"), edge("below")]}
    run = graph(nodes, execution={"mode": "conditional"})
    run.complete_all()
    assert (run.steps["below"], run.steps["join"]) == ("dependency_skipped", "complete")


def test_conditional_mode_does_not_excuse_a_failed_dependency():
    nodes = {"good": [], "bad": [], "join": [on("good", "success"), on("bad", "success")]}
    run = graph(nodes, execution={"mode": "conditional"})
    run.complete("good")
    run.fail("bad")
    assert run.steps["join"] == "dependency_failed"
