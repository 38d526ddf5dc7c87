"""The loop's turns and rounds, under caps, failures, cancels and retries."""

import pytest

from awp_celery.engine.delegation.decisions import UnusableDecision, read_decision
from awp_celery.runlog.events import Outcome
from tests.engine.driver import loop
from tests.engine.loops import briefing, decide
from tests.support.folders import OK, complete, delegate


def delegate_results(run):
    listed = run.state["delegation_loop"]["worker_results"]
    return [(each["iteration"], each["worker_id"], each["status"]) for each in listed]


def test_a_round_is_collected_whole_and_the_manager_is_shown_failures():
    run = loop()
    decide(run, delegate("a", "b"))
    run.fail("turn-1/b", "timeout")
    assert run.open == ["turn-1/a"]
    run.complete("turn-1/a")
    assert briefing(run).index("- a: {") < briefing(run).index("- b failed (timeout)")
    decide(run, complete(answer=42))
    assert run.ending == ("complete", None)
    assert run.state["delegation_loop"].items() >= {"answer": 42, "confidence": 0.9}.items()


def test_at_max_loops_the_result_holds_every_delegate_s_in_task_order():
    run = loop(max_loops=2)
    decide(run, delegate("z", "a"))
    run.complete("turn-1/a", "turn-1/z")
    assert "last turn" in briefing(run)
    decide(run, delegate("a"))
    run.fail("turn-2/a")
    assert run.ending == ("partial", "budget_exhausted")
    assert delegate_results(run) == [(1, "z", "complete"), (1, "a", "complete"), (2, "a", "failed")]
    assert run.state["delegation_loop"]["worker_results"][1]["result"] == OK


def test_max_total_workers_and_a_retry_with_more():
    run = loop(max_total_workers=2)
    decide(run, delegate("a", "b", "c"))
    run.complete_all()
    assert run.ending == ("partial", "budget_exhausted")
    assert delegate_results(run)[-1] == (1, "c", "skipped")
    run.reopen(workers=3)
    assert run.open == ["turn-1/c"] and "delegation_loop" not in run.state
    run.complete("turn-1/c")
    assert "Workers: 3 of 3" in briefing(run)


def test_round_size_and_parallelism_and_the_manager_is_told_what_did_not_run():
    run = loop(max_workers_per_iteration=3, max_parallel_workers=2)
    answer = delegate("a", "b", "c", "d")
    answer["delegations"].append({"worker_id": "e"})
    decide(run, answer)
    assert run.open == ["turn-1/a", "turn-1/b"]
    run.complete("turn-1/a", "turn-1/b", "turn-1/c")
    assert "d was not run" in briefing(run) and "Delegation 5 was not run" in briefing(run)


def test_a_refused_call_ends_the_loop_once_the_round_is_in():
    run = loop()
    decide(run, delegate("a", "b"))
    run.fail("turn-1/a", "budget_exhausted")
    run.complete("turn-1/b")
    assert run.ending == ("partial", "budget_exhausted")
    assert delegate_results(run) == [(1, "a", "failed"), (1, "b", "complete")]


def test_the_wall_clock_ends_a_round_and_keeps_what_finished():
    run = loop(max_wall_time=5)
    decide(run, delegate("a", "b"))
    run.complete("turn-1/a")
    run.now_ms = 5000
    run.advance()
    assert run.ending == ("partial", "timeout")
    assert delegate_results(run) == [(1, "a", "complete"), (1, "b", "cancelled")]


def test_the_manager_can_change_no_model_and_no_budget():
    run = loop(max_loops=1)
    caps, grab = dict(run.facts.budget), {"model": "dear", "budget": {"max_loops": 9}, "max_tokens": 10**6}
    decide(run, {**delegate("a", temperature=0.1, **grab), **grab})
    assert set(run.spec("turn-1/a").input) == {"worker_id", "instructions", "temperature"}
    run.complete_all()
    assert (run.facts.budget, run.ending) == (caps, ("partial", "budget_exhausted"))


@pytest.mark.parametrize("gives_up", [True, False])
@pytest.mark.parametrize(("worked", "status"), [(True, "partial"), (False, "failed")])
def test_a_manager_that_fails_or_gives_up(gives_up, worked, status):
    run = loop()
    if worked:
        decide(run, delegate("a"))
        run.complete("turn-1/a")
    if gives_up:
        decide(run, {"decision": "fail", "reason": "impossible"})
    else:
        run.fail(*run.open)
    assert run.ending[0] == run.state["delegation_loop"]["_terminal_status"] == status
    assert not worked or delegate_results(run) == [(1, "a", "complete")]


def test_turns_and_delegates_are_charged_once_even_if_first_withdrawn():
    run = loop()
    decide(run, delegate("a", "b"), advance=False)
    run.cancel()
    run.reopen()
    run.cancel()
    run.reopen()
    run.complete("turn-1/a")
    run.settle("turn-1/b", Outcome("complete", output=OK), advance=False)
    run.cancel()
    run.reopen()
    assert (run.facts.used["loops"], run.facts.used["workers"]) == (2, 2)


def test_a_turn_taken_again_sees_the_delegates_that_ran_again():
    run = loop()
    decide(run, delegate("a"))
    run.fail("turn-1/a")
    run.cancel()
    run.reopen()
    run.complete("turn-1/a")
    assert run.shown("turn-2")["a"] == OK


def test_an_answer_that_a_cancel_overtook_is_not_asked_for_again():
    run = loop(max_loops=1)
    decide(run, complete(answer=42), advance=False)
    run.cancel()
    assert run.ending == ("cancelled", "cancelled")
    run.reopen()
    assert (run.ending, run.state["delegation_loop"]["answer"]) == (("complete", None), 42)


def test_worker_ids_become_safe_and_distinct():
    decision = read_decision(delegate("a|b", "a/b", "task", "_run_budget", "!!"))
    names = [each["worker_id"] for each in decision["delegations"]]
    assert names == ["a_b", "a_b_2", "task_worker", "run_budget", "worker"]


@pytest.mark.parametrize(
    "answer",
    [
        {},
        delegate(),
        {"decision": "delegate", "delegations": "a"},
        {"decision": "complete", "confidence": 1},
        {**complete(), "confidence": 100},
        {**complete(), "confidence": True},
    ],
)
def test_unusable_decisions(answer):
    with pytest.raises(UnusableDecision):
        read_decision(answer)
