"""Critique, repair and validation, as the loop runs them."""

import pytest

from awp_celery.runlog.events import Kind
from tests.engine.loops import answer, briefing, configured, decide, gate_events, play_round
from tests.support.folders import OK, complete, delegate

BROKEN = {
    "score": 0.3,
    "defects": [{"category": "missing_data", "description": "No total.", "severity": "critical"}],
    "reusable_patterns": ["Always give the total."],
}
MENDED = {"total": 12, "parts": "five and seven, counted twice over", "confidence": 0.8}


def criticised(critique=None, **keys):
    run = configured(critique={"enabled": True, **(critique or {})}, **keys)
    decide(run, delegate("a"))
    answer(run, "turn-1/a", OK, stderr="KeyError: total")
    answer(run, "turn-1/a/critic", BROKEN)
    return run


def test_a_repair_replaces_the_result_and_the_gates_get_its_score():
    run = criticised()
    told = run.spec("turn-1/a/repair-1").input["repair"]
    assert ("No total." in told["defects"][0], told["stderr"]) == (True, "KeyError: total")
    answer(run, "turn-1/a/repair-1", MENDED)
    answer(run, "turn-1/a/repair-1/critic", {"score": 0.9})
    assert (run.state["a"], run.facts.used["workers"]) == (MENDED, 2)
    assert "a: score 0.9 after 1 repair" in briefing(run)
    decide(run, complete())
    assert run.spec("gates-2").input["critique_mean"] == 0.9


def test_a_worse_repair_is_dropped_and_later_delegates_get_the_pitfalls():
    run = criticised()
    answer(run, "turn-1/a/repair-1", MENDED)
    answer(run, "turn-1/a/repair-1/critic", {**BROKEN, "score": 0.1})
    assert (run.open, run.state["a"]) == (["turn-2"], OK)
    decide(run, delegate("b"))
    assert run.spec("turn-2/b").input["pitfalls"] == ["Always give the total."]


def test_a_repair_that_changes_nothing_is_the_last_and_fails_its_subtask():
    run = configured(critique={"enabled": True, "max_repair_attempts": 5}, planning={"enabled": True})
    decide(run, {"subtasks": [{"id": "a"}]})
    decide(run, delegate("a"))
    for output in (OK, BROKEN, {**OK, "_noise": "ever so different"}, BROKEN):
        answer(run, *run.open, output)
    [event] = gate_events(run, "repair_fixpoint")
    assert (event["sim"], event["attempt"]) == (1, 2)
    assert "a [failed, repair_fixpoint_detected" in briefing(run)


def test_repairs_stop_at_their_share_of_the_tokens_and_at_the_cap_on_delegates():
    run = criticised(budget={"max_total_tokens": 1000})
    run.append(Kind.MODEL_CALLED, {"step": "turn-1/a/repair-1", "model": "m", "tokens": 150})
    answer(run, "turn-1/a/repair-1", MENDED)
    answer(run, "turn-1/a/repair-1/critic", BROKEN)
    assert "repair_budget_fraction is used up" in briefing(run)
    assert "not repaired: max_total_workers" in briefing(criticised(budget={"max_total_workers": 1}))


@pytest.mark.parametrize("refused", range(4))
def test_a_refused_review_step_ends_partial_and_a_retry_goes_on_from_it(refused):
    run = configured(critique={"enabled": True}, validation={})
    decide(run, delegate("a"))
    run.complete("turn-1/a")
    for number, output in enumerate(
        [BROKEN, MENDED, {"score": 0.9}, {"valid": True, "adjusted_confidence": 0.5}]
    ):
        [step] = run.open
        if number == refused:
            run.fail(step, "budget_exhausted")
            assert run.ending == ("partial", "budget_exhausted")
            assert run.state["delegation_loop"]["worker_results"][0]["result"] == (
                MENDED if number == 3 else OK
            )
            run.reopen()
            assert run.open == [step]
        answer(run, step, output)
    assert (run.open, run.facts.used["workers"]) == (["turn-2"], 2)
    assert run.state["a"] == {**MENDED, "confidence": 0.5}


def test_reviews_are_rounds_that_seat_only_the_steps_that_run():
    run = configured(critique={"enabled": True})
    decide(run, delegate("a", "b", "c"))
    run.complete("turn-1/a", "turn-1/b", "turn-1/c")
    assert [run.spec(step).seat["size"] for step in run.open] == [3, 3, 3]
    answer(run, "turn-1/a/critic", {"score": 1})
    run.cancel()
    run.reopen()
    assert [run.spec(step).seat["size"] for step in run.open] == [2, 2]


def test_a_critic_that_fails_gives_no_score():
    run = configured(critique={"enabled": True})
    play_round(run, "a")
    run.fail("turn-1/a/critic")
    assert "The critic gave no verdict" in briefing(run)
    decide(run, complete())
    assert run.spec("gates-2").input["critique_mean"] is None
    assert any("gave no verdict" in warning for warning in run.facts.warnings)


def test_a_bad_file_costs_confidence_and_spares_the_validator():
    run = configured(validation={})
    decide(run, delegate("a", "b"))
    answer(run, "turn-1/a", OK, bad_files=[{"path": "output/x.png", "fault": "is empty.", "critical": True}])
    run.complete("turn-1/b")
    assert run.open == ["turn-1/b/validator"]
    answer(run, *run.open, {"valid": False, "adjusted_confidence": 0.2, "feedback": "No source."})
    assert (run.state["a"]["confidence"], run.state["b"]["confidence"]) == (0.7, 0.2)
    assert "a: output/x.png is empty." in briefing(run) and "rejects it. No source." in briefing(run)


@pytest.mark.parametrize("fails", [False, True])
def test_a_dropped_repair_leaves_no_files_even_on_the_last_loop(fails):
    def write(step, **files):
        run.append(
            Kind.FILES_CHANGED,
            {"step": step, "files": {f"output/{name}.md": ref for name, ref in files.items()}},
        )

    run = configured(critique={"enabled": True}, planning={"enabled": True}, budget={"max_loops": 2})
    decide(run, {"subtasks": [{"id": "a", "required_outputs": ["output/report.md"]}]})
    decide(run, delegate("a"))
    write("turn-2/a", report=["good", 4], notes=["notes", 5])
    answer(run, "turn-2/a", OK)
    answer(run, "turn-2/a/critic", BROKEN)
    write("turn-2/a/repair-1", report=["worse", 5], notes=None, litter=["litter", 6])
    if fails:
        run.fail("turn-2/a/repair-1")
    else:
        answer(run, "turn-2/a/repair-1", MENDED)
        answer(run, "turn-2/a/repair-1/critic", {**BROKEN, "score": 0.1})

    assert {path: ref.digest for path, ref in run.facts.files.made().items()} == {
        "output/FINAL/report.md": "good",
        "output/notes.md": "notes",
        "output/report.md": "good",
    }
    run.reopen(loops=3)
    assert run.open == ["turn-3"]


def test_repairs_that_run_together_split_their_share():
    run = configured(critique={"enabled": True}, budget={"max_total_tokens": 1000})
    decide(run, delegate("a", "b"))
    run.complete(*run.open)
    for critic in run.open:
        answer(run, critic, BROKEN)
    assert [run.spec(step).input["most_tokens"] for step in run.open] == [75, 75]
