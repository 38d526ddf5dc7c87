import pytest

from awp_celery.errors import InvalidInput
from awp_celery.runlog.events import Outcome
from tests.engine.driver import graph
from tests.support.folders import OK


@pytest.mark.parametrize("scheduler", ["levels", "ready_queue"])
def test_only_what_failed_and_what_depends_on_it_runs_again(scheduler):
    run = graph(
        {"bad": [], "good": [], "child": ["bad"], "other": ["good"]}, execution={"scheduler": scheduler}
    )
    run.fail("bad")
    run.complete_all()
    run.reopen()
    assert run.open == ["bad"]
    assert sorted(run.shown("bad")) == ["good", "other", "task"]
    run.complete("bad")
    assert run.open == ["child"] and run.spec("child").generation == 1
    run.complete("child")
    assert run.ending == ("complete", None)


@pytest.mark.parametrize(
    ("status", "reason", "generation"),
    [
        ("failed", "invalid_output", 1),
        ("failed", "provider_error", 0),
        ("skipped", "invalid_output", 1),
        ("failed", "budget_exhausted", 0),
        ("failed", "worker_lost", 0),
    ],
)
def test_a_step_that_was_wrong_asks_afresh_and_one_cut_short_goes_on(status, reason, generation):
    run = graph({"a": [], "b": []})
    run.settle("a", Outcome(status, reason, "no good"))
    run.fail("b")
    run.reopen()
    assert run.spec("a").generation == generation


def test_a_step_that_goes_on_sees_the_same_state_so_that_its_journal_still_answers():
    run = graph({"a": [], "b": []})
    before = run.shown("b")
    run.complete("a")
    run.cancel()
    run.reopen(advance=False)
    run.cancel()
    run.reopen()
    assert (run.spec("b").generation, run.shown("b")) == (0, before)


@pytest.mark.parametrize("cancelled_between", [False, True])
def test_a_step_cut_short_starts_afresh_when_its_parent_ran_again(cancelled_between):
    run = graph({"a": [], "b": ["a"]})
    run.fail("a")
    run.cancel()
    run.reopen()
    run.settle("a", Outcome("complete", output=OK), advance=not cancelled_between)
    if cancelled_between:
        run.cancel()
        run.reopen()
    assert run.shown("b")["a"] == OK


def test_a_node_is_one_agent_run_however_often_it_is_scheduled():
    run = graph({"a": [], "b": ["a"]}, run_budget={"max_agent_runs": 2})
    for _ in range(3):
        run.cancel()
        run.reopen()
    run.complete_all()
    assert (run.facts.used["workers"], run.ending) == (2, ("complete", None))


def test_a_higher_cap_lets_the_rest_run():
    run = graph({"a": [], "b": ["a"]}, run_budget={"max_agent_runs": 1})
    run.complete("a")
    run.reopen()
    assert run.ending == ("partial", "budget_exhausted")
    run.reopen(workers=2)
    run.complete("b")
    assert run.ending == ("complete", None)
    assert "exceeded" not in run.state["_run_budget"]


def test_forgetting_a_result_brings_back_what_it_overwrote():
    given = {"bad": "given", "topic": "given", "notes": "given"}
    run = graph({"bad": [], "good": [], "child": ["bad"]}, given)
    run.fail("bad")
    run.settle("good", Outcome("complete", output=OK, extra_state={"notes": "good's"}))
    run.settle("child", Outcome("complete", output=OK, extra_state={"topic": 1, "notes": 2, "new": 3}))
    run.reopen()
    assert run.shown("bad") == {**given, "task": "the task", "notes": "good's", "good": OK}


def test_a_run_ended_by_a_worker_that_could_not_load_it_can_be_retried():
    run = graph({"a": [], "b": ["a"]})
    run.settle("a", Outcome("complete", output=OK), advance=False)
    run.run = run.replayed(InvalidInput("too large for this worker"))
    run.advance()
    assert run.ending == ("failed", "invalid_workflow")
    run.reopen()
    assert (run.ending, run.open, run.shown("b")["a"]) == (None, ["b"], OK)
    run.complete("b")
    assert run.ending == ("complete", None)
