import pytest

from tests.engine.driver import graph

UNEVEN = {"slow": [], "quick": [], "after": ["quick"]}
both_schedulers = pytest.mark.parametrize("scheduler", ["levels", "ready_queue"])


def test_levels_waits_for_the_whole_layer():
    run = graph(UNEVEN)
    run.complete("quick")
    assert run.open == ["slow"]
    run.complete("slow")
    assert run.open == ["after"]
    run.complete("after")
    assert run.ending == ("complete", None)
    assert list(run.state) == ["task", "slow", "quick", "after"]


def test_ready_queue_starts_a_node_once_its_own_parents_end():
    run = graph(UNEVEN, execution={"scheduler": "ready_queue"})
    run.complete("quick")
    assert run.open == ["after", "slow"]
    assert run.spec("after").seat is None and run.spec("after").advances


def test_a_layer_is_one_round_and_a_lone_node_advances_the_run_itself():
    run = graph(UNEVEN)
    seats = [run.spec(name).seat for name in ("slow", "quick")]
    assert [(seat["index"], seat["size"]) for seat in seats] == [(0, 2), (1, 2)]
    assert not run.spec("slow").advances
    run.complete("slow", "quick")
    assert run.spec("after").seat is None and run.spec("after").advances


@both_schedulers
def test_sequential_runs_one_at_a_time(scheduler):
    run = graph(UNEVEN, execution={"mode": "sequential", "scheduler": scheduler})
    for name in ("slow", "quick", "after"):
        assert run.open == [name]
        run.complete(name)


@both_schedulers
def test_work_waits_at_the_parallelism_cap(scheduler):
    run = graph(dict.fromkeys("abcd", ()), execution={"max_parallel_agents": 2, "scheduler": scheduler})
    assert run.open == ["a", "b"] and run.spec("a").advances
    run.complete("b")
    assert run.open == ["a", "c"]
    assert ("b" in run.shown("c")) == (scheduler == "ready_queue")


@both_schedulers
def test_every_prefix_of_a_log_leads_to_the_same_next_decision(scheduler):
    nodes = {**UNEVEN, "last": ["slow", "after"]}
    run = graph(nodes, execution={"scheduler": scheduler})
    run.fail("slow")
    run.complete_all()
    run.reopen()
    run.complete_all()
    whole = run.log
    for length, following in enumerate(whole[1:], 1):
        run.log = whole[:length]
        drafts = run.replayed().decide(0).drafts
        assert [draft.data for draft in drafts[:1]] == ([following.data] if "key" in following.data else [])


@both_schedulers
@pytest.mark.parametrize(
    ("on_failure", "child", "ending"),
    [
        ("continue", "complete", ("partial", "provider_error")),
        ("skip_dependents", "dependency_failed", ("partial", "provider_error")),
        ("abort", "aborted", ("failed", "aborted")),
    ],
)
def test_on_failure_decides_what_follows_and_a_sibling_always_finishes(scheduler, on_failure, child, ending):
    nodes = {"bad": {"on_failure": on_failure}, "sibling": [], "child": ["bad"], "grandchild": ["child"]}
    run = graph(nodes, execution={"scheduler": scheduler})
    run.fail("bad")
    run.complete_all()
    assert run.steps == {"bad": "provider_error", "sibling": "complete", "child": child, "grandchild": child}
    assert run.ending == ending
    assert run.state["bad"] == {"error": "bad broke", "confidence": 0.0}
    assert run.state["sibling"]["answer"] == "fine"


def test_a_run_in_which_nothing_completed_has_failed():
    run = graph({"a": []})
    run.fail("a", "timeout")
    assert run.ending == ("failed", "timeout")
