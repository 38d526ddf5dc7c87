"""Added nodes, beside the graph's other limits and stages."""

from awp_celery.runlog.events import Kind
from tests.engine.driver import Driver, load
from tests.engine.test_evaluation import GOOD, REPAIR, evaluated
from tests.support.folders import graph_files


def add(run, step, *names):
    nodes = [{"id": name, "depends_on": [], "policy": "all_succeed", "context": "none"} for name in names]
    run.append(
        Kind.NODES_ADDED, {"step": step, "admitted": len(names), "batch": {"nodes": nodes, "lent": {}}}
    )
    run.advance()


def test_the_run_waits_for_a_node_that_a_repair_adds():
    run = evaluated(GOOD, retry_policy=REPAIR)
    add(run, "b/repair-1", "late")
    run.complete("b/repair-1", answer="good")
    assert (run.ending, run.open) == (None, ["late"])
    run.fail("late")
    assert run.ending == ("partial", "provider_error")


def test_added_nodes_keep_to_the_runs_own_cap_where_the_trees_is_higher():
    workflow = load(graph_files({"a": [], "b": ["a"]}, run_budget={"max_agent_runs": 3}))
    run = Driver(workflow, growth={"counts_as_runs": 1})
    add(run, "a", "x", "y")
    run.complete_all()
    assert run.steps == {"a": "complete", "b": "complete", "x": "complete", "y": "budget_exhausted"}
    assert (run.ending, run.facts.used["workers"]) == (("partial", "budget_exhausted"), 3)
