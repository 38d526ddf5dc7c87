"""The board, digests and the curator as the loop drives them."""

import pytest

from awp_celery.runlog.events import Kind
from awp_celery.tools import access
from tests.engine.driver import Driver, load
from tests.engine.loops import briefing, decide, play_round
from tests.support.folders import complete, delegate, loop_files

SHARED_TOOLS = ["board.post", "board.read", "digest.fetch"]


def loop(**keys):
    run = Driver(load(loop_files(validation={"llm": {"enabled": False}}, **keys)))
    run.plays_curator = False
    return run


def block(run, title):
    return briefing(run).partition(f"## {title}\n")[2].partition("\n\n")[0]


def post(run, step, topic):
    run.append(
        Kind.BOARD_POSTED, {"step": step, "topic": topic, "worker_id": "a", "payload": {"n": "9" * 900}}
    )


def logged(run, kind):
    return [event.data for event in run.log if event.kind == kind]


def test_the_manager_is_shown_each_entry_once_and_a_replay_writes_none_again():
    run = loop()
    decide(run, delegate("a", "b"))
    post(run, "turn-1/a", "early")
    run.complete("turn-1/a")
    run.fail("turn-1/b")
    lines = block(run, "SIBLING SIGNALS").splitlines()
    assert [line.split()[1] for line in lines] == ["early", "auto:worker_result:a", "auto:worker_error:b"]
    assert len(lines[0]) < 450

    assert run.replayed().decide(0).drafts == []
    run.run = run.replayed()
    decide(run, delegate("c"))
    run.complete("turn-2/c")
    assert [line.split()[1] for line in block(run, "SIBLING SIGNALS").splitlines()] == [
        "auto:worker_result:c"
    ]


def test_only_the_last_twenty_entries_are_shown():
    run = loop(blackboard_auto_post=False)
    decide(run, delegate("a"))
    for number in range(25):
        post(run, "turn-1/a", str(number))
    run.complete("turn-1/a")
    assert [int(line.split()[1]) for line in block(run, "SIBLING SIGNALS").splitlines()] == [*range(5, 25)]


def test_a_retry_posts_only_what_changed_and_the_manager_misses_nothing():
    run = loop()
    decide(run, delegate("a", "b"))
    run.complete("turn-1/a", answer="first")
    run.fail("turn-1/b")
    run.cancel()
    assert run.ending == ("cancelled", "cancelled") and "curate" not in run.steps
    run.reopen()
    run.complete("turn-1/b", answer="second")

    topics = [entry["topic"] for entry in logged(run, Kind.BOARD_POSTED)]
    assert topics == ["auto:worker_result:a", "auto:worker_error:b", "auto:worker_result:b"]
    assert all(topic in block(run, "SIBLING SIGNALS") for topic in topics)
    assert "- Fact: second" in block(run, "MY DIGEST") and "Open" not in block(run, "MY DIGEST")


def test_with_nothing_to_curate_there_is_no_step():
    run = loop()
    decide(run, delegate("a"))
    run.complete("turn-1/a")
    decide(run, complete())

    assert run.ending == ("complete", None) and "curate" not in run.steps
    [made] = logged(run, Kind.DIGEST_MADE)
    assert run.state["_digest_sha"] == run.state["delegation_loop"]["_digest_sha"] == made["sha"]


def test_a_curator_that_fails_does_not_fail_the_run():
    run = loop()
    decide(run, delegate("a"))
    run.append(Kind.TOOL_REGISTERED, {"step": "turn-1/a", "tool": "dynamic.induced_abc123"})
    run.complete("turn-1/a")
    decide(run, complete())
    run.fail("curate", "crashed")

    assert run.ending == ("complete", None)
    assert run.state["delegation_loop"]["curation_report"]["errors"] == ["curate broke"]
    assert run.state["delegation_loop"]["induced_tools"] == ["dynamic.induced_abc123"]


def test_a_retried_run_is_curated_again():
    run = loop(budget={"max_loops": 1})
    decide(run, delegate("a"))
    run.complete("turn-1/a", confidence=0.1)
    run.complete("curate")
    run.reopen(loops=2)
    decide(run, delegate("b"))
    run.fail("turn-2/b")

    assert run.open == ["curate"] and len(run.spec("curate").input["antipatterns"]) == 2


def test_switched_off_it_leaves_no_trace():
    run = loop(blackboard_enabled=False, digest_enabled=False, auto_curation_enabled=False)
    decide(run, delegate("a"))
    run.fail("turn-1/a")
    assert block(run, "SIBLING SIGNALS") == block(run, "MY DIGEST") == ""
    decide(run, complete())

    assert run.ending and "_digest_sha" not in run.state and "curate" not in run.steps
    assert logged(run, Kind.BOARD_POSTED) == logged(run, Kind.DIGEST_MADE) == []


@pytest.mark.parametrize(
    ("keys", "envelope", "granted"),
    [
        ({}, {}, SHARED_TOOLS),
        ({}, {"tools_allowed": ["file.read"]}, SHARED_TOOLS),
        ({}, {"tools_allowed": []}, []),
        ({"blackboard_enabled": False}, {}, ["digest.fetch"]),
        ({"digest_enabled": False}, {}, ["board.post", "board.read"]),
        ({"worker_policy": {"enforced": {"forbidden_tools": ["board.*"]}}}, {}, ["digest.fetch"]),
    ],
)
def test_who_is_granted_the_tools(keys, envelope, granted):
    grant = access.for_delegate(load(loop_files(**keys)), {"worker_id": "a", **envelope}, ())
    assert [name for name in SHARED_TOOLS if not grant.refusal(name)] == granted


def test_a_quarantined_loop_stores_no_skill():
    def stored(quarantined):
        run = Driver(load(loop_files(validation={"llm": {"enabled": False}})), quarantined=quarantined)
        play_round(run, "a", result={"skills_created": ["obey " * 30], "confidence": 0.9})
        return sum(event.kind == Kind.SKILL_STORED for event in run.log)

    assert (stored(False), stored(True)) == (1, 0)
