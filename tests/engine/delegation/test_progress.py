"""The guards spare new work, stop the rest no later than they did, and leave old logs as they were decided."""

import pytest

from awp_celery.runlog.events import FORMAT
from tests.engine.delegation.playing import play, started, write
from tests.engine.loops import answer, briefing, decide, gate_events, play_round
from tests.simulation.managers import DONE, FACTS, HONEST, ON, STALLING, UNFINISHED, plan, rounds
from tests.support.folders import OK, delegate

# The turn in which the guards stopped each manager while they went by confidence. It was measured with that code.
STOPPED_AT = {
    "steady": 4,
    "confident": 4,
    "modest": 4,
    "slow": 4,
    "unlucky": 6,
    "under strict rules": 2,
    "with one delegate": 5,
    "with a long preamble": 3,
    "a number a round": 3,
    "a name a round": 3,
    "a word a round": 4,
    "a row a round": 3,
    "in Chinese": 4,
    "a Chinese name a round": 4,
    "writing": 4,
    "checking and mending": 3,
    "planned": 4,
    "planned, with a dry spell": 5,
    "repairing after a gate": 7,
    "with a fussy critic": 4,
    "repeating": 3,
    "repeating with certainty": 3,
    "repeating with one delegate": 4,
    "repeating in Chinese": 3,
    "repeating under strict rules": 2,
    "repeating through strategies": 7,
    "repeating beside a plan": 4,
    "repeating one subtask": 5,
    "failing each subtask": 4,
    "moving its confidence": 4,
    "swinging": 3,
    "rewording": 4,
    "reordering": 4,
    "counting": 3,
    "counting in Chinese": 3,
    "counting in a field": 3,
    "telling the time": 3,
    "signing": 3,
    "failing": 3,
    "reporting errors": 3,
    "rewriting a file": 3,
    "flipping a file": 3,
    "planning": 4,
    "completing": 4,
    "repairing nothing": 5,
    "circling": None,
}
BROKEN = {
    "score": 0.3,
    "defects": [{"category": "incomplete", "description": "Short.", "severity": "critical"}],
}


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_manager_completes_with_every_round_run(name):
    manager = HONEST[name]
    run = started(manager.keys)
    play(run, manager.moves)
    assert run.ending == ("complete", None)
    assert run.facts.used["workers"] == sum("delegations" in move.decision for move in manager.moves)


@pytest.mark.parametrize("name", STALLING)
def test_a_stalling_manager_is_stopped_as_early_as_ever(name):
    run = started(STALLING[name].keys)
    # A manager that circles with a moving confidence was never stopped.
    assert play(run, STALLING[name].moves) == (STOPPED_AT[name] or 7)
    assert run.ending[0] == "partial"


@pytest.mark.parametrize("name", STOPPED_AT)
def test_a_log_of_format_1_is_judged_as_it_was(name):
    manager = (HONEST | STALLING)[name]
    assert play(started(manager.keys, format=1), manager.moves) == STOPPED_AT[name]


def test_a_run_that_format_1_stopped_and_took_further_goes_on_under_the_present_rules():
    moves = HONEST["steady"].moves
    run = started({}, format=1)
    assert play(run, moves) == 4
    run.reopen()
    assert play(run, moves[4:6]) is None

    run.format, run.run = FORMAT, run.replayed()
    assert (run.run.decide(0).drafts, run.open) == ([], ["turn-7"])
    play(run, moves[6:])
    assert run.ending == ("complete", None)


@pytest.mark.parametrize("lapses", [1, 2])
def test_a_loop_that_got_on_is_warned_and_then_stopped(lapses):
    run = started({})
    play(run, rounds(FACTS[:5] + [FACTS[3]] * lapses, name="scout"))
    if lapses == 1:
        assert "made no progress" in briefing(run)
    else:
        play(run, rounds(FACTS[:1]))
        assert run.ending[0] == "partial"


def test_a_delegate_that_keeps_finding_things_draws_no_warning():
    run = started({})
    play(run, rounds(FACTS, name="scout"))
    assert "scout has run" not in briefing(run) and "no progress" not in briefing(run)


@pytest.mark.parametrize("cause", ["subtask", "files", "gate", None])
def test_a_weak_round_may_be_repeated_when_it_means_other_work(cause):
    run = started({"critique": ON, "planning": ON})
    play(run, [plan(2)])
    play_round(run, "w0", 0.4, instructions="Check it.")
    if cause == "files":
        play(run, rounds(["Mended."], name="mender", files=[{"a": "mended"}], critique={"score": 0.4}))
    elif cause == "gate":
        play(run, [UNFINISHED])
    decide(run, delegate("w1" if cause == "subtask" else "w0", instructions="Check it."))
    assert bool(gate_events(run, "redundancy")) == (cause is None)


def test_new_work_does_not_excuse_defects_that_keep_it_too_weak_to_complete():
    weak = {"score": 0.4, "defects": [{"category": "stale", "description": "Old."}]}
    run = started({"critique": ON})
    assert play(run, [*rounds(FACTS, critique=weak), DONE]) == 5
    assert run.ending == ("partial", "defect_category_cap")


def repaired(versions, format=FORMAT):
    """A run in which a result and its repairs give these texts and contents of a file, and all are found broken."""
    run = started({"critique": {**ON, "max_repair_attempts": 5}}, format)
    decide(run, delegate("a"))
    for text, content in versions:
        write(run, *run.open, {"output/report.md": content} if content else {})
        answer(run, *run.open, {**OK, "answer": text})
        answer(run, *run.open, BROKEN)
    return run


LONG = " ".join(FACTS)


@pytest.mark.parametrize(
    ("versions", "is_fixpoint"),
    [
        ([("渡轮冬天每天开两班。", None), ("新码头明年春天启用。", None)], False),
        ([("渡轮冬天每天开两班。", None)] * 2, True),
        ([("Wrote it.", "one"), ("Wrote it.", "two")], False),
        ([("Wrote it.", "one"), ("Wrote it.", "one")], True),
        ([("Wrote it.", "one"), ("Wrote it.", "two"), ("Wrote it.", "one")], True),
        ([(f"{LONG} The total is 12.", None), (f"{LONG} The total is 13.", None)], False),
        ([(f"{LONG} It is safe.", None), (f"{LONG} It is not safe.", None)], False),
        ([("Oslo 12, Bergen 40", None), ("Oslo 40, Bergen 12", None)], False),
        ([("The change is 5%.", None), ("The change is -5%.", None)], False),
        ([("return price - tax", None), ("return price + tax", None)], False),
        ([(LONG, None), (f"{LONG} Indeed.", None)], True),
        ([(" ".join(FACTS[:2]), None), (" ".join(FACTS[1::-1]), None)], True),
    ],
)
def test_a_repair_is_compared_by_its_files_and_its_words(versions, is_fixpoint):
    assert bool(gate_events(repaired(versions), "repair_fixpoint")) == is_fixpoint


def test_a_repair_that_format_1_refused_is_not_made_in_a_replay():
    run = repaired([("Wrote it.", "one"), ("Wrote it.", "two")], format=1)
    assert gate_events(run, "repair_fixpoint") and run.open == ["turn-2"]

    run.format, run.run = FORMAT, run.replayed()
    assert run.run.decide(0).drafts == []
    play(run, [DONE])
    assert run.ending == ("complete", None)
