"""Retry runs only what did not succeed, and what depends on it."""

import json

from awp_celery.testing import Answer, Failure
from tests.faults.support import capped, graph, loop, talker, turn
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, asker, complete, delegate, managed


def test_a_graph_runs_the_failed_node_and_its_dependents_again(steady):
    steady.model.script = lambda call: Failure(400) if asker(call) == "bad" else OK
    handle = steady.submit(graph({"good": [], "bad": [], "of_good": ["good"], "of_bad": ["bad"]}))
    assert handle.result(60).status == "partial"

    steady.model.script = OK
    result = handle.retry().result(60)
    assert (result.status, result.state["bad"]) == ("complete", OK)
    assert steady.askers() == {"good": 1, "of_good": 1, "bad": 2, "of_bad": 2}
    steady.assert_ledger_equals_bill(result)


def test_a_cancelled_step_goes_on_from_its_journal(steady, hold):
    gate = hold(steady.model, lambda call: turn(call) == 2, "a reply")
    handle = steady.submit(graph({"only": []}, code={"only": talker("only", 3)}))
    gate.wait_for()
    handle.cancel()
    gate.open()

    assert handle.retry().result(60).status == "complete"
    assert [turn(call) for call in steady.model.calls] == [1, 2, 2, 3]


def test_a_graph_out_of_tokens_finishes_on_a_higher_budget_from_the_command_line(steady):
    steady.model.script = lambda call: Answer(OK, output_tokens=call.max_tokens)
    nodes = {"first": [], "second": ["first"]}
    wordy = {"second": {"prompt": {"system": "You are the agent second. " + "Check the sums. " * 200}}}
    handle = steady.submit(graph(nodes, agents=wordy, run_budget=capped(3000)))
    assert statuses(handle.result(60)) == {"first": "complete", "second": "budget_exhausted"}
    assert steady.model.billed_tokens <= 3000

    assert steady.command("retry", handle.run_id, "--max-tokens", 20_000).returncode == 0
    done = steady.command("result", handle.run_id, "--wait", 60, "--json")
    assert (done.returncode, json.loads(done.stdout)["status"]) == (0, "complete")
    assert steady.askers() == {"first": 1, "second": 1}
    assert steady.balances(handle.run_id)["tokens"].total == 20_000


def test_a_cancelled_loop_runs_only_its_unfinished_workers(steady, hold):
    script = managed(delegate("quick", "slow"), complete())
    gate = hold(steady.model, lambda call: asker(call) == "slow", script)
    handle = steady.submit(loop())
    gate.wait_for()
    wait_for_event(handle, "step.settled", step="turn-1/quick")
    handle.cancel()
    gate.open()

    result = handle.retry().result(60)
    assert (result.status, statuses(result)) == ("complete", {"quick": "complete", "slow": "complete"})
    assert steady.askers() == {"manager": 2, "quick": 1, "slow": 2}


def test_a_loop_out_of_turns_and_workers_finishes_on_a_higher_budget(steady):
    steady.model.script = managed(delegate("one", "two"), delegate("three"), complete())
    handle = steady.submit(loop(budget={"max_loops": 1, "max_total_workers": 1}))
    result = handle.result(60)
    assert (result.status, result.reason) == ("partial", "budget_exhausted")

    result = handle.retry(max_loops=4, max_workers=3).result(60)
    assert result.status == "complete"
    assert steady.askers() == {"manager": 3, "one": 1, "two": 1, "three": 1}
    steady.assert_ledger_equals_bill(result)
