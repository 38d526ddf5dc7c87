"""Nodes made of parts, when a limit, a cancel or a `retry` comes in between."""

import pytest

from awp_celery.runlog.events import Outcome
from tests.engine.driver import graph
from tests.support.folders import OK, agent_files

THINGS = {"things": ["a", "b", "c"]}
LOOP = {"enabled": True, "max_iterations": 3}
HELD_BACK = Outcome("complete", "budget_exhausted", "max_tool_calls reached", OK)


def fanning(**keys):
    return {"fan_out": {"enabled": True, "source_field": "things", **keys}}


def tournament(entrants):
    node = {"type": "tournament", "agent": "", "entrants": ["e"] * entrants}
    return graph({"t": node}, files=agent_files("e"))


def standing_in(node):
    execution = {"error_handling": {"fallback_agent": "spare"}}
    return graph({"n": node}, THINGS, files=agent_files("spare"), execution=execution)


def test_a_limit_met_in_a_retry_discards_no_earlier_item():
    run = graph({"n": fanning(max_parallel=1)}, THINGS)
    run.fail("n[0]")
    run.complete("n[1]", "n[2]")
    run.reopen()
    run.fail("n[0]", "budget_exhausted")

    assert run.state["n"]["items"][1:] == [OK, OK]


@pytest.mark.parametrize("strategy", ["merge", "concat", "first", "majority", "reduce"])
def test_a_fan_out_that_is_cancelled_with_no_result_can_be_retried(strategy):
    run = graph({"n": fanning(aggregation=strategy, target_field="joined")}, THINGS)
    run.cancel()
    assert run.steps["n"] == "cancelled"
    run.reopen()
    while run.open:
        run.complete(run.open[0])

    assert run.ending == ("complete", None)


def test_a_retrys_chord_has_no_empty_seat():
    run = graph({"n": fanning()}, THINGS)
    run.complete("n[0]")
    run.fail("n[1]")
    run.fail("n[2]")
    run.reopen()

    assert [run.spec(step).seat["size"] for step in run.open] == [2, 2]


def test_an_item_that_a_stand_in_did_is_not_done_again():
    run = standing_in(fanning())
    assert run.spec("n[0]").advances
    run.fail("n[0]")
    run.complete("n[0]~fallback", "n[1]")
    run.cancel()
    run.reopen()

    assert run.open == ["n[2]"]


def test_a_pass_that_later_ones_saw_is_not_raced_again():
    run = graph({"n": {"loop": LOOP, **fanning(aggregation="first", max_parallel=1)}}, THINGS)
    run.fail("n#1[0]")
    run.complete("n#1[1]")
    run.cancel()
    run.reopen()

    assert run.open == ["n#2[0]"]


def test_parts_are_done_again_when_what_they_saw_changes():
    run = graph({"first": [], "n": {"loop": LOOP, "depends_on": ["first"]}})
    run.fail("first")
    run.complete_all()
    run.reopen()
    run.complete("first")

    assert run.open == ["n#1"]


def test_a_loop_that_is_halted_between_passes_shows_those_it_made():
    run = graph({"n": {"loop": LOOP}, "other": []})
    run.fail("other", "budget_exhausted")
    run.complete("n#1")

    assert run.state["n"]["_loop_history"][0] == OK


def test_the_first_node_to_abort_is_named():
    run = graph({"n": {"loop": LOOP, "on_failure": "abort"}, "cause": {"on_failure": "abort"}})
    run.fail("cause")
    run.complete("n#1")

    assert run.facts.ending.message.startswith("cause failed")


@pytest.mark.parametrize("step", ["n[0]", "t/e-1"])
def test_a_winner_that_met_a_limit_leaves_the_run_partial(step):
    run = tournament(2) if "/" in step else graph({"n": fanning(aggregation="first")}, THINGS)
    run.settle(step, HELD_BACK)
    while run.open:
        run.complete(run.open[0], winner="A")

    assert run.ending == ("partial", "budget_exhausted")


def test_no_verdict_outlives_the_answers_it_was_about():
    run = tournament(3)
    run.complete("t/e-1", "t/e-2")
    run.fail("t/e-3")
    run.complete("t/match-1", winner="A")
    run.complete("t/match-2", winner="B")
    run.reopen()
    run.complete("t/e-3")
    run.cancel()
    run.reopen()
    run.complete("t/match-1", winner="A")

    assert run.open == ["t/match-2"]


def test_an_entrant_with_no_confidence_can_win():
    run = tournament(2)
    for step in run.open:
        run.settle(step, Outcome("complete", output={"text": "plain"}))
    run.complete("t/match-1", winner="A")

    assert (run.ending, "confidence" in run.state["t"]) == (("complete", None), False)
