"""The board and the curator's notes, with every script run twice as after a lost reply."""

import pytest

from awp_celery.runlog.events import Outcome
from awp_celery.store.curated import MOST_NOTES, Note
from awp_celery.store.leases import LeaseGone
from tests.store.support import RUN, Bench, pass_time


@pytest.fixture
def bench(server):
    return Bench(server)


def entry(topic, payload=None):
    return {"topic": topic, "worker_id": "a", "payload": payload or {}}


def test_a_post_is_made_once_and_read_by_topic_place_or_time(bench):
    [lease] = bench.start("a")
    board = bench.store.board
    bench.repeats = 2
    large = {"text": "x" * 10_000}
    places = [
        board.post(lease, f"call-{n}", entry(topic, large)) for n, topic in enumerate(["x", "\ud800|", "x"])
    ]
    posts = board.posts(RUN, 10)

    assert posts == bench.events("board.posted") and [post.seq for post in posts] == places
    assert board.posts(RUN, 10, "x") == [posts[0], posts[2]]
    assert board.posts(RUN, 1, after_seq=places[0]) == [posts[1]]
    assert board.posts(RUN, 10, after_stamp=posts[1].stamp) == [posts[2]]


def test_a_lost_lease_writes_nothing(bench):
    [lease] = bench.start("a")
    bench.store.leases.settle(lease, Outcome("complete"))

    with pytest.raises(LeaseGone):
        bench.store.board.post(lease, "call", entry("late"))
    with pytest.raises(LeaseGone):
        bench.store.curated.merge(lease, "flow", "call", [Note("fact", "1", "late")])
    assert bench.store.board.posts(RUN, 10) == bench.store.curated.newest("flow", "fact", 10) == []


def test_curating_is_idempotent_and_a_changed_tool_is_a_new_version(bench):
    [lease] = bench.start("curate")
    curated = bench.store.curated
    bench.repeats = 2
    notes = [Note("fact", "1", "odd \ud800"), Note("tool", "t", "first", "aaa")]

    assert curated.merge(lease, "flow", "one", notes) == {"facts_added": 1, "tools_added": 1}
    assert curated.merge(lease, "flow", "two", notes) == {}
    assert curated.merge(lease, "flow", "three", [Note("tool", "t", "second", "bbb")]) == {
        "tools_versioned": 1
    }
    assert curated.newest("flow", "tool", 10) == ["second (v2)"]
    assert curated.newest("flow", "fact", 10) == ["odd \ud800"]
    assert curated.newest("another-flow", "fact", 10) == []


def test_notes_are_bounded_and_age(bench, server):
    [lease] = bench.start("curate")
    curated = bench.store.curated
    curated.merge(lease, "flow", "old", [Note("fact", f"old-{n}", "old") for n in range(MOST_NOTES)])
    pass_time(server, 8 * 86400)
    curated.merge(lease, "flow", "new", [Note("fact", "new", "new")])

    assert curated.newest("flow", "fact", 999) == ["new", *["old"] * (MOST_NOTES - 1)]
    assert server.redis.hlen("awp:curated:flow|fact") == MOST_NOTES
    assert curated.newest("flow", "fact", 999, days=7) == ["new"]
