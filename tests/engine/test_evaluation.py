import pytest

from awp_celery.definition.models.observability import Evaluation
from awp_celery.engine.evaluation import action_for
from awp_celery.runlog.events import Outcome
from tests.engine.driver import graph

GOOD = {"name": "good", "kind": "deterministic_test", "params": {"expr": "result.b.answer == 'good'"}}
JUDGED = {"name": "clear", "kind": "rubric_judge", "params": {"rubric": "Is it clear?"}}
REPAIR = {"enabled": True, "max_repairs": 1, "actions": {"below_fail": "retry_with_repair"}}


def evaluated(*metrics, run_budget=None, **keys):
    manifest = {"observability": {"evaluation": {"enabled": True, "metrics": list(metrics), **keys}}}
    run = graph(
        {"a": [], "b": ["a"]}, manifest=manifest, **({"run_budget": run_budget} if run_budget else {})
    )
    run.complete("a", "b")
    return run


@pytest.mark.parametrize(
    ("score", "policy", "used", "action"),
    [
        (0.85, True, 0, "accept"),
        (0.65, True, 0, "accept_with_warning"),
        (0.4, True, 1, "retry_with_repair"),
        (0.4, True, 2, "accept_with_warning"),
        (0.39, True, 0, "fail_workflow"),
        (0.0, False, 0, "accept_with_warning"),
    ],
)
def test_what_follows_from_a_score(score, policy, used, action):
    assert action_for(score, Evaluation.model_validate({"retry_policy": {"enabled": policy}}), used) == action


def test_the_score_is_the_weighted_mean_of_every_kind():
    assertions = {"assertions": ["state.task == 'the task'", "result.missing.field"]}
    run = evaluated(
        GOOD,
        {"name": "half", "kind": "deterministic_assertion", "params": assertions},
        {"name": "nothing", "kind": "deterministic_assertion"},
        {"name": "no rules", "kind": "policy_score"},
        {"name": "thrift", "kind": "budget_utility"},
        {**JUDGED, "weight": 5},
        run_budget={"max_agent_runs": 8},
    )
    run.complete(*run.open, score=0.9)

    assert [metric["score"] for metric in run.state["_evaluation"]["metrics"]] == [0, 0.5, 0, 1, 0.75, 0.9]
    assert (run.state["_evaluation"]["final_score"], run.ending) == (0.675, ("complete", None))


def test_a_repair_runs_the_final_node_again_with_the_feedback():
    run = evaluated(GOOD, retry_policy=REPAIR)

    assert run.open == ["b/repair-1"]
    assert "`result.b.answer == 'good'` is false" in run.spec("b/repair-1").input["feedback"]
    run.complete("b/repair-1", answer="good")
    assert run.ending == ("complete", None)
    assert run.state["_evaluation"].items() >= {"final_score": 1, "retries_used": 1}.items()


def test_a_run_that_stays_below_the_floor_fails():
    run = evaluated(GOOD, retry_policy=REPAIR)
    run.complete("b/repair-1")

    assert (run.ending, run.state["_evaluation"]["action"]) == (("failed", "eval_fail"), "fail_workflow")


def test_a_repair_stays_within_the_cap_on_agent_runs():
    run = evaluated(GOOD, retry_policy=REPAIR, run_budget={"max_agent_runs": 2})

    assert run.ending == ("partial", "budget_exhausted")
    run.reopen(workers=3)
    assert run.open == ["b/repair-1"]


def test_a_failed_repair_keeps_the_earlier_result():
    run = evaluated(GOOD, retry_policy=REPAIR)
    run.fail("b/repair-1")

    assert (run.ending, run.state["b"]["answer"]) == (("partial", "provider_error"), "fine")


def test_a_judge_that_fails_gives_no_score_and_is_asked_again_on_retry():
    run = evaluated(JUDGED, {**JUDGED, "name": "kind"})
    first, second = run.open
    run.complete(first, score=1)
    run.settle(second, Outcome("failed", "invalid_output", "Unreadable."))

    assert (run.ending, run.state["_evaluation"]["final_score"]) == (("partial", "invalid_output"), None)
    run.reopen()
    assert run.open == [second]


def test_a_cancel_during_evaluation_ends_the_run():
    run = evaluated(JUDGED)
    run.cancel()

    assert run.ending == ("cancelled", "cancelled")
