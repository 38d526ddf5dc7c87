"""What a loop does with files and scores on its way to an end."""

from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.runlog.events import Kind, Outcome
from tests.engine.driver import Driver, load
from tests.support.folders import complete, delegate, loop_files

PLAN = {"decision": "plan", "subtasks": [{"id": "s1", "description": "Write", "required_outputs": ["r.md"]}]}
SURE = {"name": "sure", "kind": "deterministic_test", "params": {"expr": "result.confidence > 0.5"}}


def with_a_delegate(**keys):
    run = Driver(load(loop_files(validation={"llm": {"enabled": False}}, planning={"enabled": True}, **keys)))
    run.settle("turn-1", Outcome("complete", output=read_decision(PLAN)))
    run.settle("turn-2", Outcome("complete", output=read_decision(delegate("w"))))
    return run


def test_final_is_filled_after_a_timeout():
    run = with_a_delegate(budget={"max_wall_time": 5})
    run.append(Kind.FILES_CHANGED, {"step": "turn-2/w", "files": {"output/r.md": ["digest", 9]}})
    run.now_ms = 6000
    run.advance()

    assert run.ending == ("partial", "timeout")
    assert run.facts.files.made()["output/FINAL/r.md"] == ("digest", 9)


def test_a_delegates_score_is_recorded_and_decides_nothing():
    evaluation = {"enabled": True, "metrics": [SURE], "retry_policy": {"enabled": True}}
    run = with_a_delegate(manifest={"observability": {"evaluation": evaluation}})
    run.complete("turn-2/w", confidence=0.4)

    [scored] = [event.data for event in run.log if event.kind == Kind.METRIC_EVAL]
    assert (scored["worker_id"], scored["score"], run.open) == ("w", 0, ["turn-3"])


NOTED = {"records": [{"gate": "file", "verdict": "passed", "advice": ["output/a.log is empty."]}]}


def answer_with_a_note(run, turn):
    run.plays_gates = False
    run.settle(f"turn-{turn}", Outcome("complete", output=read_decision(complete())))
    run.settle(f"gates-{turn}", Outcome("complete", output=NOTED))


def test_a_note_is_told_once_and_the_same_answer_then_stands():
    run = Driver(load(loop_files()))
    answer_with_a_note(run, 1)

    assert "output/a.log is empty." in str(run.facts.steps["turn-2"].spec.input)
    answer_with_a_note(run, 2)
    assert run.ending == ("complete", None)


def test_a_note_with_no_loops_to_act_on_it_is_a_warning():
    run = Driver(load(loop_files(budget={"max_loops": 2})))
    answer_with_a_note(run, 1)

    assert run.ending == ("complete", None)
    assert any("a.log is empty" in each.data["message"] for each in run.log if each.kind == Kind.RUN_WARNING)


def test_a_noted_answer_stands_if_the_manager_cannot_go_on():
    run = Driver(load(loop_files()))
    answer_with_a_note(run, 1)
    run.settle("turn-2", Outcome("failed", "budget_exhausted", "No tokens are left."))

    assert run.ending == ("complete", None)
