"""Plans, diagnoses, stop rules and the briefing, as the loop applies them."""

import re

import pytest

from awp_celery.runlog.events import Outcome
from tests.engine.loops import UNSTOPPED, answer, briefing, configured, decide, gate_events, play_round
from tests.support.folders import complete, delegate

ON = {"enabled": True}
PLAN = {
    "subtasks": [{"id": "fetch_prices", "description": "Fetch."}, {"id": "chart", "description": "Draw."}]
}
DIAGNOSE = {"hypotheses": [{"id": "h1", "cause": "No data.", "test": "Look.", "test_worker": "probe"}]}
UNSURE = {"answer": "perhaps", "confidence": 0.2}


def reject(run, gate):
    answer(run, *run.open, {"records": [{"gate": gate, "verdict": "rejected", "reason": "It is bad."}]})


def test_delegates_are_matched_to_subtasks_by_id_name_or_shared_words():
    run = configured(planning=ON, termination=UNSTOPPED)
    decide(run, PLAN)
    play_round(run, "prices_worker")
    play_round(run, "painter", result=UNSURE, subtask_id="chart")
    assert "fetch_prices [completed" in briefing(run) and "chart [failed, low_confidence" in briefing(run)


def test_a_subtask_that_stays_open_gets_a_submanager_and_is_then_set_aside():
    run = configured(planning=ON, termination=UNSTOPPED)
    decide(run, PLAN)
    for _ in range(6):
        play_round(run, "chart", result=UNSURE)
    assert ["submanager" in run.spec(f"turn-{turn}/chart").input for turn in (6, 7)] == [False, True]
    assert "chart [set_aside" in briefing(run)


@pytest.mark.parametrize(("mode", "taken"), [("strict", 1), ("loose", 2)])
def test_a_manager_that_only_plans_is_locked_out_and_then_stopped(mode, taken):
    run = configured(planning={**ON, "plan_commit_mode": mode})
    for _ in range(taken):
        decide(run, PLAN)
    assert "The plan is locked" in briefing(run)
    for _ in range(3):
        decide(run, PLAN)
    assert run.ending == ("partial", "stall_detected_plan_loop")
    assert len(gate_events(run, "plan_loop")) == 3


def test_planning_again_with_nothing_left_to_do():
    run = configured(planning=ON)
    decide(run, {"subtasks": [{"id": "a"}]})
    play_round(run, "a")
    decide(run, PLAN)
    assert "The first plan stands" in briefing(run) and "chart" not in briefing(run)
    decide(run, PLAN)
    assert run.ending == ("partial", "plan_loop_stall")


@pytest.mark.parametrize(("move", "told"), [(PLAN, "Planning is off"), (DIAGNOSE, "Diagnosis is off")])
def test_a_move_that_is_off_is_refused_aloud(move, told):
    run = configured()
    decide(run, move)
    assert told in briefing(run)


def test_a_diagnosis_is_suggested_tested_and_rationed():
    run = configured(diagnosis=ON, termination=UNSTOPPED)
    play_round(run, "a", result=UNSURE)
    assert "Consider a diagnosis" in briefing(run)
    for _ in range(3):
        decide(run, DIAGNOSE)
    assert "The diagnosis was refused" in briefing(run)
    play_round(run, "probe")
    assert "h1 [confirmed]" in briefing(run) and "locked" in briefing(run)
    play_round(run, "probe", result=UNSURE)
    assert "h1 [refuted]" in briefing(run) and "locked" not in briefing(run)


def test_repeating_a_weak_round_forces_a_diagnosis():
    run = configured(critique=ON, termination=UNSTOPPED)
    play_round(run, "a", 0.4)
    decide(run, delegate("a"))
    assert '"decision": "diagnose"' in briefing(run)
    decide(run, delegate("b"))
    assert run.open == ["turn-4"]
    decide(run, DIAGNOSE)
    play_round(run, "probe", 0.9)
    decide(run, delegate("a"))
    assert run.open == ["turn-6/a"]


def test_weak_work_holds_back_new_subtasks_a_limited_number_of_times():
    run = configured(critique={**ON, "min_score_to_delegate": 0.5, "max_delegation_blocks": 1})
    play_round(run, "a", 0.4, subtask_id="one")
    decide(run, delegate("b", subtask_id="two"))
    assert "b was not run" in briefing(run)
    decide(run, delegate("b", subtask_id="two"))
    assert run.open == ["turn-3/b"]


def test_convergence_ends_the_loop_and_a_retry_starts_its_count_again():
    run = configured()
    for number, confidence in enumerate([0.1, 0.4, 0.8, 0.82]):
        play_round(run, f"w{number}", result={"answer": min(number, 1), "confidence": confidence})
    decide(run, delegate("more"))
    assert run.ending == ("partial", "forced_convergence")
    assert run.state["delegation_loop"]["reason"] == "forced_convergence"
    run.reopen()
    decide(run, delegate("more"))
    assert run.open == ["turn-6/more"]


def test_each_stall_brings_the_next_strategy():
    run = configured(termination={"strategy_switching": {**ON, "strategies": ["simplify", "reframe"]}})
    shown = []
    for name in "abcde":
        shown += re.findall(r"## Strategy\n(\w+)", briefing(run))
        play_round(run, name)
    assert (shown, run.ending) == (["simplify", "reframe"], ("partial", "stall_detected"))


def test_a_rejection_is_told_once_and_a_second_demands_a_repair():
    run = configured()
    run.plays_gates = False
    for _ in range(2):
        decide(run, complete())
        reject(run, "placeholder")
    assert "It is bad." in briefing(run) and "Delegate a repair" in briefing(run)
    play_round(run, "mender")
    assert "It is bad." not in briefing(run) and "Delegate a repair" not in briefing(run)


def test_an_answer_whose_check_was_cancelled_is_checked_again_not_asked_for():
    run = configured()
    run.plays_gates = False
    decide(run, complete())
    run.cancel()
    run.reopen()
    assert run.open == ["gates-1"]


def test_a_cancel_that_overtakes_an_accepted_answer_shows_in_the_state():
    run = configured()
    run.plays_gates = False
    decide(run, complete(answer=42))
    run.settle("gates-1", Outcome("complete", output={"records": []}), advance=False)
    run.cancel()
    assert run.state["delegation_loop"]["_terminal_status"] == "cancelled"
    run.reopen()
    assert (run.ending, run.state["delegation_loop"]["answer"]) == (("complete", None), 42)


def test_a_usable_turn_resets_the_count_of_lost_ones():
    run = configured()
    for _ in range(2):
        for _ in range(4):
            run.fail(*run.open, "invalid_output")
        assert "was lost" in briefing(run)
        play_round(run, "a")
    assert run.ending is None


@pytest.mark.parametrize(
    ("score", "ending"), [(0.5, ("partial", "manager_fail_graceful")), (0.4, ("failed", "fail"))]
)
def test_giving_up_after_weak_work_is_a_failure(score, ending):
    run = configured(critique=ON)
    play_round(run, "a", score)
    decide(run, {"decision": "fail", "reason": "No."})
    assert (run.ending, len(run.state["delegation_loop"]["worker_results"])) == (ending, 1)


@pytest.mark.parametrize(("confidence", "reason"), [(0.5, "partial_complete"), (0.4, "budget_exhausted")])
def test_the_terminal_reason_at_a_limit(confidence, reason):
    run = configured(budget={"max_loops": 1})
    play_round(run, "a", result={"answer": 1, "confidence": confidence})
    shown = run.state["delegation_loop"]
    assert (shown["_terminal_reason"], shown["termination_reason"]) == (reason, "max_loops reached")


def test_the_blocks_come_in_order():
    on = dict.fromkeys(("planning", "diagnosis", "critique", "budget_reservation", "decision_journal"), ON)
    run = configured(**on, budget={"max_loops": 5}, history={"full_results_window": 0})
    decide(run, PLAN)
    play_round(run, "chart", result=UNSURE, output_contract={"required_fields": ["path"]})
    answer(run, *run.open, {"score": 0.5, "reusable_patterns": ["Name the file."]})
    assert re.findall(r"^## (.+)", briefing(run), re.MULTILINE) == [
        *("SIBLING SIGNALS", "MY DIGEST", "Budget Status", "Current Iteration", "Previous Results Summary"),
        *("Validation Feedback", "Warnings", "Critique Summary", "Known Pitfalls"),
        *("Worker Results Available in State", "Plan", "Budget Phase", "Diagnosis", "Decision Journal"),
    ]
    assert "Turn 2: delegate => chart ran, with confidence 0.2" in briefing(run)


@pytest.mark.parametrize("context_tokens", [150_000, 1000])
def test_each_block_can_be_found_by_its_name(context_tokens):
    run = configured(manager_context_budget_tokens=context_tokens)
    play_round(run, "a", result={"answer": "ä " * 1500, "confidence": 0.9, "_digest_sha": "c" * 64})
    given = run.spec("turn-2").input
    blocks = {name: given["briefing"][start:end] for name, (start, end) in given["blocks"].items()}

    assert given.get("compressed", False) == (context_tokens == 1000)
    assert "\n\n".join(blocks.values()) == given["briefing"]
    assert blocks["child_digests"] == f"## CHILDREN DIGESTS\n- digest {'c' * 64}"
    assert given["child_digests"] == ["c" * 64]


def test_the_briefing_does_not_grow_with_the_run():
    run, sizes = configured(termination=UNSTOPPED, decision_journal=ON), []
    for number in range(90):
        play_round(run, f"w{number:02}", result={"answer": f"{number:02}" * 3000, "confidence": 0.9})
        sizes.append(len(briefing(run)))
    assert sizes[-1] < 1.05 * sizes[40]


def test_a_long_briefing_is_cut_and_keeps_the_turn_s_number():
    run = configured(manager_context_budget_tokens=1000)
    decide(run, delegate(*"abcdef"))
    run.complete(*run.open, answer="word " * 500)
    assert len(briefing(run)) <= 0.6 * 4000 and "## Current Iteration\n2 " in briefing(run)
    assert run.spec("turn-2").input["compressed"] and gate_events(run, "context_guard")
