import pytest

from awp_celery.engine.caps import caps_of
from awp_celery.engine.step_policy import retry_delay, timeout
from awp_celery.runlog.events import Outcome
from tests.engine.driver import graph

CHAIN = {"a": [], "b": ["a"], "c": ["b"]}


def delays(node, error_class="server_error", **handling):
    run = graph({"a": node}, execution={"error_handling": handling})
    return [retry_delay(run.workflow, run.spec("a"), error_class, failures) for failures in range(4)]


def test_retry_delays():
    assert delays({}) == [2, None, None, None]
    assert delays({}, max_retries=0) == [None] * 4
    assert delays({"retry": 3}, retry_delay=0.5) == [0.5, 1, 2, None]
    rules = {"max_attempts": 4, "backoff": "linear", "backoff_base": 3, "backoff_max": 7}
    assert delays({"retry": rules}) == [3, 6, 7, None]
    assert delays({"retry": rules}, "validation_error") == [None] * 4


def test_a_node_s_timeout_wins_over_the_general_one():
    run = graph({"a": {"timeout": 5}, "b": []}, execution={"timeout": {"per_agent": 9}})
    assert [timeout(run.workflow, run.spec(name), 600) for name in "ab"] == [5, 9]


def test_only_enabled_limits_become_caps():
    declared = {"max_cost_usd": 0.25, "enabled_limits": ["max_cost_usd", "max_wall_time"]}
    run = graph(CHAIN, run_budget=declared, execution={"timeout": {"total": 30}})
    assert caps_of(run.workflow, 2) == {"micro_usd": 250_000, "wall_ms": 60_000}
    assert graph(CHAIN).facts.budget == {}


def test_absurdly_large_limits_become_numbers_that_the_store_can_hold():
    run = graph(
        CHAIN, run_budget={"max_cost_usd": 1e308, "max_wall_time": 1e308, "max_total_tokens": 10**400}
    )
    assert all(0 < cap < 10**14 for cap in run.facts.budget.values())
    assert all(delay * 1000 < 10**13 for delay in delays({"retry": 4}, retry_delay=1e308))


@pytest.mark.parametrize("scheduler", ["levels", "ready_queue"])
def test_max_agent_runs(scheduler):
    run = graph(CHAIN, run_budget={"max_agent_runs": 2}, execution={"scheduler": scheduler})
    run.complete_all()
    assert (run.steps["c"], run.ending) == ("budget_exhausted", ("partial", "budget_exhausted"))
    assert run.state["_run_budget"]["agent_runs"] == 2
    assert "max_agent_runs" in run.state["_run_budget"]["exceeded"]


def test_a_node_that_never_got_a_slot_is_no_agent_run():
    nodes = {"a": {"on_failure": "abort"}, "b": []}
    run = graph(nodes, run_budget={"max_agent_runs": 5}, execution={"max_parallel_agents": 1})
    run.fail("a")
    assert run.state["_run_budget"]["agent_runs"] == 1


def test_a_refused_call_stops_new_nodes_and_lets_those_under_way_finish():
    run = graph({"a": [], "b": [], "c": ["b"]})
    run.fail("a", "budget_exhausted")
    run.complete("b")
    assert (run.steps["c"], run.ending) == ("budget_exhausted", ("partial", "budget_exhausted"))


def test_the_clock_starts_with_the_first_step_and_stops_the_run():
    run = graph(CHAIN, execution={"timeout": {"total": 10}})
    run.now_ms = 60_000
    run.complete("a")
    assert (run.open, run.wake_at_ms) == (["b"], 70_000)
    run.now_ms = 70_000
    run.advance()
    assert run.ending == ("partial", "timeout")
    assert [step.status for step in run.facts.steps.values()] == ["complete", "cancelled", "skipped"]
    run.reopen()
    run.complete_all()
    assert run.ending == ("complete", None)


def test_work_that_is_all_done_is_not_timed_out_by_a_late_advance():
    run = graph({"a": []}, execution={"timeout": {"total": 10}})
    run.settle("a", Outcome("complete", output={}), advance=False)
    run.now_ms = 60_000
    run.advance()
    assert run.ending == ("complete", None)


def test_a_cancel_keeps_finished_work_and_withdraws_what_was_not_yet_scheduled():
    run = graph(CHAIN)
    run.settle("a", Outcome("complete", output={"confidence": 1}), advance=False)
    run.cancel()
    assert run.ending == ("cancelled", "cancelled")
    assert [step.status for step in run.facts.steps.values()] == ["complete", "skipped", "skipped"]
    assert run.state["a"] == {"confidence": 1}
